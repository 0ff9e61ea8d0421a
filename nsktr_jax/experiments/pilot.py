"""One least-squares fit of too high a rank, whose spare components fade, and the rank that it suggests."""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..solve import Response, schedule, starts
from ..solve.columns import unpenalised_columns
from ..solve.losses import Squared
from ..solve.penalty import shrinkage_terms
from ..tensor.basis import Basis, coarse_basis
from ..tensor.compiling import quick_jit
from ..tensor.decomposition import leading_factors
from ..tensor.design import Designs, Resident, Samples, weighted_sum
from ..tensor.devices import on_host
from ..tensor.looping import as_stack
from ..tensor.models import Kruskal, Model
from ..tensor.precision import divide
from ..tensor.shapes import Batch, Scalar, Tensor, Weights

PILOT_RANK = 6
NETWORK = Path(__file__).with_name("rank_network.npz")
# The first stage ends when the residuals settle, and the second when the components' sizes do.
_SWEEPS, _SETTLED = (60, 50), 0.004
# Each stage's ridge, in units of the one that suits a component fitted to pure noise.
_SHRINKING, _PRUNING = 0.5, 2.0
# The least share of the samples that is taken to be left for measuring the noise.
_LEAST_LEFT = 0.1
# With less noise than this, the ridge would be too weak to merge twins.
_LEAST_NOISE = 0.08
# A component this much smaller than the noise would make it, or than the largest, is dropped.
_FADED, _NEGLIGIBLE = 0.02, 1e-3
# Features are kept within the range that the network was trained on.
_STRONGEST, _KNOWN_SIZES = 300, ((0, 2, 2), (1, 60, 4))
# Up to this many numbers, samples of zeros cost less than a new program.
_MOST_NUMBERS = 2**22

PerComponent = Float[Array, " rank"]


class Pilot(NamedTuple):
    """The components' strengths after each stage, in falling order and filled up with zeros.

    A strength is a component's norm in the predictions, over what fitting it to noise would give.
    """

    shrunk: np.ndarray
    pruned: np.ndarray
    noise: float
    samples_per_parameter: float
    order: int

    @property
    def features(self) -> np.ndarray:
        sizes = np.clip([self.noise, self.samples_per_parameter, self.order], *_KNOWN_SIZES)
        return np.concatenate([np.log1p(np.minimum([*self.shrunk, *self.pruned], _STRONGEST)), np.log(sizes)])

    @property
    def rank(self) -> int:
        """What a small network reads from the features. `benchmarks/rank_network.py` trains it."""
        if not self.pruned.any():
            return 1
        values = self.features
        for weight, bias in _layers():
            scores = weight @ values + bias
            values = np.maximum(scores, 0)
        return int(min(1 + scores.argmax(), np.count_nonzero(self.shrunk)))


@functools.cache
def _layers() -> list[tuple[np.ndarray, np.ndarray]]:
    with np.load(NETWORK) as stored:
        return [(stored[f"weight_{layer}"], stored[f"bias_{layer}"]) for layer in range(len(stored) // 2)]


@quick_jit
def _standardised(X: Batch, y: Weights, used: Weights, entries: Scalar) -> tuple[Batch, Weights, Tensor]:
    """The samples and y, centred and of unit variance unless they are constant, and their covariance."""

    def scaled(values: Array, size: Scalar) -> Array:
        counts = used.reshape(-1, *[1] * (values.ndim - 1))
        values = (values - values[used.argmax()]) * counts
        values = (values - values.sum(0) / used.sum()) * counts
        values = divide(values, abs(values).max())
        return divide(values, jnp.sqrt((values**2).sum() / (size * used.sum())))

    X, y = scaled(X, entries), scaled(y, 1)
    return X, y, weighted_sum(X, y[None])[0]


@quick_jit
def _swept(
    X: Batch, y: Weights, used: Weights, model: Kruskal, shrinkage: PerComponent
) -> tuple[Model, Scalar, PerComponent]:
    """The model after one sweep, its root mean square residual, and each component's squares in the last design."""
    response, columns = Response(y, used, Squared()), unpenalised_columns(X[:, :0].reshape(len(X), 0), used, True)
    terms = shrinkage_terms(model.shape, PILOT_RANK, X.dtype, response.loss)
    origin = starts.constant(model.shape, PILOT_RANK, columns, response)._replace(model=model)
    problem = schedule.Problem(response, terms, origin, max_sweeps=1, tol=0 * y[0], shrinkage=shrinkage)
    estimate = schedule.solved(X, columns.matrix, jax.tree.map(jnp.asarray, problem))[0].progress.estimate
    stack, last = as_stack(estimate.model), X.ndim - 2
    squares = (Designs(Resident(X), model.shape)(stack, last) ** 2).sum((0, 1, 3))
    residual = jnp.sqrt(used @ (y - estimate.eta) ** 2 / used.sum())
    return estimate.model, residual, divide(squares, estimate.model._other_squares(last))


def _normalised(model: Kruskal) -> tuple[list[np.ndarray], np.ndarray]:
    """Unit factors, and the components' sizes. A matrix's components are defined only by its singular vectors."""
    factors = [np.asarray(factor, float) for factor in model.factors]
    if len(factors) == 2:
        (left, first), (right, second) = map(np.linalg.qr, factors)
        turn, sizes, other = np.linalg.svd(first @ second.T)
        return [left @ turn, right @ other.T], sizes
    norms = [np.linalg.norm(factor, axis=0) for factor in factors]
    return [factor / np.maximum(norm, 1e-300) for factor, norm in zip(factors, norms, strict=True)], np.prod(norms, 0)


def _bucket(length: int) -> int:
    return next(size for size in (8, 16, 24, 32, length + -length % 16) if size >= length)


def pilot(samples: Samples, shape: tuple[int, ...], coarse: tuple[int, ...], y: Weights, used: Weights) -> Pilot | None:
    """Fit the samples that are `used`, at a coarse shape. They need two modes, and both they and y must vary.

    The first stage penalises the sum of the components' sizes, in proportion to the residuals, so it starts
    heavy and eases as the fit improves. The second penalises their logarithms, which merges twins.
    """
    lengths, count, dtype = [length for length in coarse if length > 1], float(used.sum()), used.dtype
    if len(lengths) < 2:
        return None
    # Columns and samples of zeros let samples of about one shape share a program.
    modes = zip(coarse_basis(shape, coarse, dtype).matrices, shape, strict=True)
    runs = [np.eye(length, dtype=dtype) if matrix is None else matrix for matrix, length in modes]
    basis = Basis(
        tuple(
            np.pad(matrix, [(0, 0), (0, (_bucket(size) - size) * (size > 1))])
            for matrix, size in zip(runs, coarse, strict=True)
        )
    )
    X = basis.project(samples).reshape(len(used), *map(_bucket, lengths))
    spare = 2 ** math.ceil(math.log2(len(used))) - len(used) if X.size < _MOST_NUMBERS else 0
    X, y, used = jnp.pad(X, [(0, spare)] + [(0, 0)] * len(lengths)), np.pad(y, (0, spare)), np.pad(used, (0, spare))
    X, y, descent = _standardised(X, y, used, dtype.type(math.prod(lengths)))
    if not (descent := on_host(descent)).any():
        return None
    rank, freedom = min(PILOT_RANK, math.prod(lengths) // max(lengths)), sum(lengths) - len(lengths) + 1
    factors, noise, residual, stages = leading_factors(descent.astype(float), PILOT_RANK), 1.0, 1.0, []
    sizes, gains = (np.arange(PILOT_RANK) < rank) * rank**-0.5, np.full(PILOT_RANK, count**0.5)
    for pruning, sweeps in enumerate(_SWEEPS):
        strengths = 0 * sizes
        for _ in range(sweeps if sizes.any() else 0):
            before, last, alive = sizes, residual, sizes > 0
            of_noise = noise * freedom**0.5 / gains / np.where(alive, sizes, 1)
            ridge = gains**2 * (_PRUNING * of_noise**2 if pruning else _SHRINKING * of_noise)
            model = Kruskal(
                tuple((factor * sizes ** (1 / len(factors))).astype(dtype) for factor in factors), dtype.type(0)
            )
            model, residual, squares = on_host(_swept(X, y, used, model, ridge.astype(dtype)))
            gains = np.where(squares > 0, np.sqrt(squares / lengths[-1]), count**0.5)
            # Residuals understate the noise by what the components have fitted of it.
            spent = freedom * (alive * gains**2 / (gains**2 + ridge)).sum() / count
            noise = float(np.clip(residual / max(1 - spent, _LEAST_LEFT) ** 0.5, _LEAST_NOISE, 1))
            factors, sizes = _normalised(model)
            strengths = sizes * gains / (noise * freedom**0.5)
            settled = np.allclose(sizes, before, _SETTLED) if pruning else abs(residual - last) < _SETTLED * last
            alive = (strengths > _FADED) & (sizes > _NEGLIGIBLE * sizes.max())
            sizes, strengths = sizes * alive, strengths * alive
            if settled or not alive.any():
                break
        stages.append(np.sort(strengths)[::-1])
    return Pilot(
        shrunk=stages[0], pruned=stages[1], noise=noise, samples_per_parameter=count / freedom, order=len(lengths)
    )
