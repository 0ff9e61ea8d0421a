"""The choice of each mode's prior.

Under a prior for every mode, the full-rank model is a ridge in their bases. One run of Golub and Kahan's
bidiagonalisation gives its held-out errors on all folds at every strength. It multiplies by the samples and never by
their Gram matrix, whose weak directions float32 would lose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...solve.losses import indicators
from ...solve.terms import KINDS
from ...tensor import lapack
from ...tensor.basis import Basis, strongest_columns
from ...tensor.compiling import bookkeeping_jit
from ...tensor.design import Resident
from ...tensor.looping import map_fits
from ...tensor.precision import divide
from ...tensor.shapes import Flag, FoldWeights, Matrix, Predictor, Scalar, Unpenalised, Weights
from ..folds import training_weights
from ..scores import Losses, lead
from ..sketch import Kinds, Sketch, roots_of
from ..task import Task
from .plan import PriorPlan

_STEPS = 32
# As parts of the samples' total square. Spectra can need the smallest. A tie goes to the stronger.
_STRENGTHS = 10.0 ** np.arange(0.5, -8.6, -0.5)
# In standard errors. The best of some twenty useless priors gains up to two.
_CLEAR = 3.0
# On a short mode or on noise, priors often tie, and rounding must not decide between them.
# So the first that is within this part of the best loss wins.
_TIE = 2e-3


class Trial(NamedTuple):
    """What priors are tried on. `axes` span the unpenalised columns, and are orthonormal under each fold's weights."""

    targets: Float[Array, "outputs samples"]
    weights: Weights
    train: FoldWeights
    test: FoldWeights
    axes: Float[Array, "folds unpenalised samples"]

    def residual(self, values: Float[Array, "folds outputs samples"]) -> Float[Array, "folds outputs samples"]:
        """What each fold's fit of the unpenalised columns leaves."""
        return values - ((values * self.train[:, None]) @ self.axes.mT) @ self.axes


class Priors(NamedTuple):
    """Each mode's kind of prior, and how the full-rank model does under them, for samples of norm 1.

    Parameters
    ----------
    strength, variance : its best ridge, and the held-out residuals' mean square there
    is_clear : whether the priors beat a plain ridge by more than their choice explains
    """

    kinds: Kinds
    strength: Scalar
    variance: Scalar
    is_clear: Flag


@bookkeeping_jit
def trial_of(y: Predictor, weights: Weights, columns: Unpenalised, train: FoldWeights, test: FoldWeights) -> Trial:
    weights = weights * (weights > 0).sum() / weights.sum()
    train, targets = training_weights(train, weights), jnp.where(weights > 0, jnp.atleast_2d(y), 0)
    gram = (columns.T * train[:, None]) @ columns
    if columns.shape[1] > 1:
        values, vectors = jax.vmap(lapack.eigh)(gram)
        axes = divide(vectors, jnp.sqrt(jnp.where(values > 1e-5 * values[:, -1:], values, 0))[:, None]).mT @ columns.T
    else:
        axes = divide(1, jnp.sqrt(gram)) @ columns.T
    return Trial(divide(targets, abs(targets).max()), weights=weights, train=train, test=test * weights, axes=axes)


def ridge_errors(flat: Matrix, trial: Trial, strengths: Array) -> Float[Array, "strengths samples"]:
    """Each sample's weighted held-out squared error under a ridge of each strength.

    For each fold and output, Golub and Kahan's recurrences α·v = AᵀW·u - β·v and β·u = A·v - α·u start from u = y/β.
    The v are orthonormal, and in them the ridge is tridiagonal. Their `images` A·v turn its solution into η.
    """
    (folds, count), outputs, weights = trial.train.shape, len(trial.targets), trial.train[:, None]
    targets = trial.residual(jnp.broadcast_to(trial.targets, (folds, outputs, count)))

    def normalised(u: Array) -> tuple[Array, Array]:
        beta = jnp.sqrt((weights * u**2).sum(-1, keepdims=True))
        return jnp.where(weights > 0, divide(u, beta), 0), beta

    def advance(carry: tuple, step: Array) -> tuple[tuple, tuple[Array, Array, Array]]:
        earlier, v, u, beta = carry
        rough = ((weights * u).reshape(-1, count) @ flat).reshape(v.shape) - beta * v
        # Rounding leaves v a little of all the earlier ones. If that is all it has, the space is exhausted.
        v = rough - ((earlier @ rough[..., None]).mT @ earlier)[:, :, 0]
        alpha = jnp.linalg.norm(v, axis=-1, keepdims=True)
        alpha *= alpha > 0.01 * jnp.linalg.norm(rough, axis=-1, keepdims=True)
        v = divide(v, alpha)
        image = trial.residual((flat @ v.reshape(-1, flat.shape[1]).T).T.reshape(targets.shape))
        u, next_beta = normalised(image - alpha * u)
        diagonal, beside = alpha**2 + next_beta**2, alpha * beta
        return (earlier.at[:, :, step].set(v), v, u, next_beta), (diagonal[..., 0], beside[..., 0], image)

    earlier = jnp.zeros((folds, outputs, _STEPS, flat.shape[1]), flat.dtype)
    first = earlier, earlier[:, :, 0], *normalised(targets)
    diagonal, beside, images = (jnp.moveaxis(part, 0, 2) for part in lax.scan(advance, first, jnp.arange(_STEPS))[1])
    # Rounding can swallow the weakest strength, and one pivot of zero would spoil the solve for all of them.
    diagonal *= 1 + 16 * jnp.finfo(flat.dtype).eps
    shifted, is_first = diagonal[:, :, None] + strengths[:, None], jnp.arange(_STEPS) == 0
    below, rhs = (jnp.broadcast_to((beside * mask)[:, :, None], shifted.shape) for mask in (~is_first, is_first))
    # End to end, the systems of all folds, outputs and strengths are one.
    band = below.ravel(), shifted.ravel(), jnp.roll(below.ravel(), -1)
    solution = lapack.tridiagonal_solve(*band, rhs.reshape(-1, 1)).reshape(shifted.shape)
    errors = ((targets[:, :, None] - solution @ images) ** 2).sum(1)
    return jnp.where(trial.test[:, None] > 0, trial.test[:, None] * errors, 0).sum(0)


def _first_of_best(losses: Array) -> Array:
    return (losses <= (1 + _TIE) * jnp.nanmin(losses)).argmax()


def _best_ridge(flat: Matrix, trial: Trial, columns: int) -> tuple[Scalar, Weights]:
    """The best strength for these coordinates, of which only the strongest `columns` are fitted, and its errors."""
    norm = jnp.sqrt((trial.weights @ flat**2).sum() / trial.weights.sum())
    if flat.shape[1] > columns:
        flat = flat[:, strongest_columns(flat, trial.weights, columns)]
    strengths = trial.weights.sum() * _STRENGTHS.astype(flat.dtype)
    errors = ridge_errors(divide(flat, norm), trial, strengths)
    best = _first_of_best(errors.sum(1))
    return strengths[best], errors[best]


def choose_priors(sketch: Sketch, task: Task, plan: PriorPlan) -> Priors:
    """A beam search over the modes, longest first, on the surveyed samples."""
    rows, order = sketch.rows, len(plan.shape)
    y = (indicators(task.response.y) if plan.classes else task.response.y)[..., rows]
    weights = task.response.weights[rows] * sketch.used
    trial = trial_of(y, weights, task.columns[rows], task.folds.train[:, rows], task.folds.test[:, rows])
    samples = sketch.samples[rows][:, *map(slice, plan.trial_shape)]
    samples = Resident(jnp.where(weights.reshape(-1, *[1] * order) > 0, samples, 0))

    def tried(kinds: Kinds) -> tuple[Scalar, Weights]:
        flat = Basis(roots_of(sketch, kinds, plan.trial_shape)).project(samples).reshape(len(rows), -1)
        return _best_ridge(flat, trial, plan.trial_columns)

    def if_wanted(kinds: Kinds, is_wanted: Flag) -> tuple[Scalar, Weights]:
        untried = jnp.ones((), y.dtype), jnp.full(len(rows), jnp.inf, y.dtype)
        return lax.cond(is_wanted, lambda: tried(kinds), lambda: untried)

    def on_mode(beam: tuple[Kinds, Flag], mode: Array) -> tuple[tuple[Kinds, Flag], tuple[Scalar, Weights, Weights]]:
        """Try every kind on this mode, for each choice in the beam, and keep the best two."""
        kinds, is_wanted = (jnp.repeat(part, len(KINDS), 0) for part in beam)
        kinds = kinds.at[:, mode].set(jnp.arange(len(kinds), dtype=kinds.dtype) % len(KINDS))
        strengths, errors = map_fits(if_wanted, kinds, is_wanted)
        losses = errors.sum(1)
        best = _first_of_best(losses)
        runner_up = _first_of_best(losses.at[best].set(jnp.inf))
        beam = kinds[jnp.stack([best, runner_up])], jnp.array([True, True])
        return beam, (strengths[best], errors[best], errors[0])

    longest, *others = sorted(plan.modes, key=lambda mode: -plan.shape[mode])
    modes = jnp.array([longest, *(mode for mode in others if plan.shape[mode] > 1)])
    plain_ridge = jnp.zeros((2, order), jnp.int32), jnp.array([True, False])
    (beam, _), (strengths, errors, unvaried) = lax.scan(on_mode, plain_ridge, modes)

    tested = (trial.test > 0).any(0).astype(y.dtype)
    chosen, plain = (Losses(parts, divide(tested, tested.sum())) for parts in (errors[-1], unvaried[0]))
    # The trial's targets were divided by their largest.
    variance = abs(y).max() ** 2 * divide(errors[-1].sum(), trial.test.sum() * len(trial.targets), 1.0)
    return Priors(beam[0], strengths[-1], variance, is_clear=lead(chosen, plain) > _CLEAR)
