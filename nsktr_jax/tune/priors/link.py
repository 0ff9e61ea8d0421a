"""Turns least-squares scores of classes into log-odds, and calibrates log-odds on held-out samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...tensor import lapack
from ...tensor.precision import divide
from ...tensor.shapes import Predictor, Scalar, Weights
from ..folds import class_members
from ..task import Task

# The classes' spread counts as at least this part of the scores' variance, which keeps separable ones finite.
_LEAST_VARIANCE = 1e-2
_LEAST_PRIOR = 1e-4
_TEMPERATURES = np.exp(np.linspace(-3, 3, 61))

Outputs = Float[Array, "outputs samples"]


class Link(NamedTuple):
    """Log-odds are mixingᵀ·scores + offset."""

    mixing: Float[Array, "outputs outputs"]
    offset: Float[Array, " outputs"]

    def __call__(self, scores: Outputs) -> Outputs:
        return self.mixing.T @ scores + self.offset[:, None]


def _discriminant(scores: Outputs, members: Float[Array, "classes samples"], weights: Weights) -> Link:
    """Linear discriminant analysis: the log-odds of normal classes that share one covariance."""
    weights = divide(weights, weights.sum())
    centre = scores @ weights
    scores = scores - centre[:, None]
    priors = members @ weights
    means = divide((scores * weights) @ members.T, priors)
    within = scores - means @ members

    floor = _LEAST_VARIANCE * (scores**2 @ weights).mean() + 1e-12
    root = lapack.cholesky((within * weights) @ within.T + floor * jnp.eye(len(scores), dtype=scores.dtype))
    whitened = lapack.triangular_solve(root, means, left_side=True)
    mixing = lapack.triangular_solve(root, whitened, left_side=True, transpose_a=True)
    offset = jnp.log(jnp.maximum(priors, _LEAST_PRIOR)) - (whitened**2).sum(0) / 2 - centre @ mixing
    if len(scores) > 1:
        return Link(mixing, offset)
    # Two classes have one output, which is the second's log-odds over the first's.
    return Link(jnp.diff(mixing), jnp.diff(offset))


def linked(task: Task, held_out: Outputs, fitted: Outputs, intercept: bool) -> tuple[Link, Predictor]:
    """The link of all the held-out scores, and each sample's log-odds under the link of the other folds' scores.

    A class that no fold is tested on has no held-out scores, so those of the `fitted` model stand in.
    """
    members, weights = class_members(task.response.y), task.response.weights
    is_untested = (members @ task.tested == 0) @ members > 0
    scores = jnp.where(is_untested, fitted, held_out)
    weights = jnp.where(is_untested, weights, task.tested)

    others = weights * (task.folds.test == 0)
    # A lone fold has no others.
    others = jnp.where((others * task.tested).any(1, keepdims=True), others, weights)
    links = jax.vmap(_discriminant, (None, None, 0))(scores, members, jnp.concatenate([others, weights[None]]))
    links = links._replace(offset=links.offset * intercept)
    etas = jax.vmap(lambda link: link(scores))(links)[:-1]
    return Link(links.mixing[-1], links.offset[-1]), task.scored(etas.reshape(-1, *task.response.y.shape)).eta


def temperature(task: Task, held_out: Predictor) -> Scalar:
    """The multiple of these log-odds with the best held-out likelihood. It changes no predicted class.

    The labels are Platt's: after N right answers, the next is right with a probability just below 1.
    """
    y, _, loss = task.response
    count = (task.tested > 0).sum().astype(y.dtype)
    classes = max(task.response.outputs, 2)
    softened = (count * y + 2 / classes - 1) / (count + 1)
    multiples = jnp.asarray(_TEMPERATURES, y.dtype)
    totals = jax.lax.map(lambda multiple: loss.value(softened, multiple * held_out) @ task.tested, multiples)
    return multiples[totals.argmin()]
