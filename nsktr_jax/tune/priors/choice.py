"""The choice of each mode's prior.

Under a prior for every mode, the full-rank model is a ridge in their bases. One run of Lanczos's iteration gives
its held-out errors on all folds at every strength. It multiplies by the samples and never by their Gram matrix,
whose weak directions float32 would lose.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...solve.terms import KINDS
from ...tensor import lapack
from ...tensor.basis import strongest_columns
from ...tensor.compiling import bookkeeping_jit, is_tracing, map_fits, on_cores, on_cpu, quick_jit
from ...tensor.precision import divide
from ...tensor.shapes import Batch, Flag, FoldWeights, Matrix, Predictor, Scalar, Unpenalised, Weights, library
from ..folds import training_weights
from ..scores import Losses, lead
from .sketch import Kinds, Sketch, under

_STEPS = 32
# Beyond this many, only the strongest coordinates are fitted.
_MOST_NUMBERS = 2**19
# As parts of the samples' total square. Spectra can need the smallest.
_STRENGTHS = 10.0 ** np.arange(-8.5, 0.6, 0.5)
# In standard errors. The best of some twenty useless priors gains up to two.
_CLEAR = 3.0
# On a short mode, a prior often ties with a plain ridge, and rounding must not decide between them.
_HANDICAP = np.where(np.arange(len(KINDS)), 1.002, 1).astype("f4")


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


class Choice(NamedTuple):
    """Each mode's kind of prior, and how the full-rank model does at its best strength, for samples of norm 1."""

    kinds: Kinds
    loss: Scalar
    strength: Scalar
    losses: Losses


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
    """Each sample's weighted held-out squared error under a ridge of each strength."""
    (folds, count), outputs, weights = trial.train.shape, len(trial.targets), trial.train[:, None]
    targets = trial.residual(jnp.broadcast_to(trial.targets, (folds, outputs, count)))

    def pulled(values: Array) -> Array:
        return ((weights * values).reshape(-1, count) @ flat).reshape(folds, outputs, -1)

    def advance(carry: tuple, step: Array) -> tuple[tuple, tuple[Array, Array, Array]]:
        earlier, before, last = carry
        # Rounding leaves the recurrence's vector a little of all the earlier ones.
        new = last - ((earlier @ last[..., None]).mT @ earlier)[:, :, 0]
        beside = jnp.linalg.norm(new, axis=-1, keepdims=True)
        beside *= beside > 0.01 * jnp.linalg.norm(last, axis=-1, keepdims=True)
        new = divide(new, beside)
        image = trial.residual((flat @ new.reshape(-1, flat.shape[1]).T).T.reshape(targets.shape))
        diagonal = (weights * image**2).sum(-1, keepdims=True)
        following = pulled(image) - diagonal * new - beside * before
        return (earlier.at[:, :, step].set(new), new, following), (diagonal[..., 0], beside[..., 0], image)

    start = pulled(targets)
    first = jnp.zeros((folds, outputs, _STEPS, flat.shape[1]), flat.dtype), jnp.zeros_like(start), start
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


def _tried(samples: Batch, tables: Sequence[Array], trial: Trial, kinds: Kinds) -> Choice:
    flat = under(samples, tables, kinds).reshape(len(samples), -1)
    norm = jnp.sqrt((trial.weights @ flat**2).sum() / trial.weights.sum())
    if flat.size > _MOST_NUMBERS:
        flat = flat[:, strongest_columns(flat, trial.weights, _MOST_NUMBERS // len(flat))]
    if flat.shape[1] >= 2 * len(flat) and len(trial.targets) > 2:
        # This triangle has the samples' products, which are all that a ridge sees. It blurs the very weakest
        # directions, so it is only for many outputs, whose steps cost the most.
        flat = lapack.qr(flat.T, mode="r").T
    strengths = trial.weights.sum() * _STRENGTHS.astype(flat.dtype)
    errors = ridge_errors(divide(flat, norm), trial, strengths)
    totals = jnp.nan_to_num(errors.sum(1), nan=jnp.inf, posinf=jnp.inf)
    tested = (trial.test > 0).any(0).astype(flat.dtype)
    losses = Losses(parts=errors[totals.argmin()], shares=divide(tested, tested.sum()))
    return Choice(kinds, loss=totals.min(), strength=strengths[totals.argmin()], losses=losses)


_tried_alone = quick_jit(_tried, small=np.inf)


@quick_jit
def _tried_together(samples: Batch, tables: Sequence[Array], trial: Trial, kinds: Kinds) -> Choice:
    return map_fits(lambda one: _tried(samples, tables, trial, one), kinds)


def _taken(choices: Choice, index: Array | int) -> Choice:
    return jax.tree.map(lambda leaf: leaf[index], choices)


def _trier(sketch: Sketch, trial: Trial) -> Callable[[Kinds], Choice]:
    """A function of a stack of kinds, whose result is on the host unless it is traced."""
    given = sketch.samples, tuple(mode.roots for mode in sketch.modes), trial
    if is_tracing(given):
        return lambda kinds: _tried_together(*given, kinds)
    if not on_cpu():
        return lambda kinds: jax.device_get(_tried_together(*given, kinds))
    return lambda kinds: jax.tree.map(
        lambda *rows: np.stack(rows), *on_cores(lambda one: _tried_alone(*given, one), kinds)
    )


def chosen(sketch: Sketch, trial: Trial, modes: Sequence[int], passes: int = 2) -> tuple[Choice, Choice, Choice]:
    """The better and the worse of up to two greedy passes over these modes, and the plain ridge.

    The passes start from the longest mode's best prior and from its runner-up.
    """
    tried, order = _trier(sketch, trial), len(sketch.modes)

    def varied(kinds: Kinds, mode: int) -> Choice:
        """Every kind on one mode, for each row of kinds."""
        table = library(kinds).where(np.arange(order) == mode, np.arange(len(KINDS))[:, None], kinds[:, None])
        return tried(table.reshape(-1, order).astype(np.int32))

    longest, *others = sorted(modes, key=lambda mode: -sketch.modes[mode].loadings.shape[1])
    firsts = varied(np.zeros((1, order), np.int32), longest)
    xp = library(firsts.loss)
    pair = _taken(firsts, xp.argsort(firsts.loss, stable=True)[:passes])
    for mode in others:
        if sketch.modes[mode].loadings.shape[1] > 1:
            found = varied(pair.kinds, mode)
            pair = _taken(
                found, (found.loss.reshape(passes, -1) * _HANDICAP).argmin(1) + np.arange(passes) * len(KINDS)
            )
    better = pair.loss.argmin()
    return _taken(pair, better), _taken(pair, passes - 1 - better), _taken(firsts, 0)


def is_clear(choice: Choice, plain: Choice) -> Flag:
    """Whether the priors beat a plain ridge by more than their choice explains."""
    return lead(choice.losses, plain.losses) > _CLEAR
