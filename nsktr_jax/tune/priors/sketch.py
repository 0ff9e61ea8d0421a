"""What a few hundred samples tell of each mode: its possible priors, their bases, and a small copy to try them on."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...solve import Prior
from ...solve.terms import KINDS
from ...tensor import lapack
from ...tensor.basis import Basis, gram_root, leading_directions
from ...tensor.compiling import RUN_ONCE, quick_jit
from ...tensor.design import Resident, Samples, as_one_program
from ...tensor.precision import divide
from ...tensor.shapes import Batch, Flag, Matrix, Numbers, Scalar, Tensor, Weights

# The most samples that are looked at; and for their copy and for each mode's fibres, the most numbers.
_MOST_SAMPLES, _MOST_NUMBERS, _MOST_FIBRES = 512, 2**22, 2**14
_BRIEF_NUMBERS = 2**16
# Beyond sampling noise, a mode's covariance may be this far from the identity, in mean square, and count as white.
_WHITE = 0.05

_POWERS = (-1.0, -0.5, 0.5)
# Directions weaker than this part of the mean count as noise, and are not told apart.
_CORRELATION_FLOOR = 1e-2
# What a smooth prior leaves to the roughest direction.
_SMOOTH_FLOOR = 1e-3
_MOST_DIRECTIONS = 256
# A direction whose variance differs from the rest's by less than this part is treated as they are.
_SLIGHT = 0.05

# A long mode keeps the first of these numbers of directions that holds this part of its variance.
_LENGTHS, _VARIANCE = (48, 64, 96, 128), 0.99
# The most coordinates of one sample, and of all.
_PER_SAMPLE, _IN_ALL = 2**14, 2**24
# A vector of up to this length is not cut.
_UNCUT = 2048

Kinds = Int[Numbers, " modes"]


def most_samples(shape: Sequence[int]) -> int:
    return min(_MOST_SAMPLES, max(64, 2 * _MOST_NUMBERS // max(shape)))


def most_coordinates(count: int) -> int:
    return int(np.clip(_IN_ALL // count, 256, _PER_SAMPLE))


class Survey(NamedTuple):
    """The samples' mean, and centred fibres along each mode, over their largest entry, which is their `size`.

    They are white if all entries are uncorrelated and of one variance, which leaves a prior nothing to learn.
    """

    mean: Tensor
    fibres: tuple[Float[Numbers, "fibres length"], ...]
    size: Scalar
    is_white: Flag


class Mode(NamedTuple):
    """A mode's priors, as a stack of all the `KINDS`.

    Parameters
    ----------
    loadings : the mode's principal directions, of which a fibre is about a weighted sum
    roots : for each prior, the triangle that takes those weights to coordinates in which it is a plain ridge
    held : the part of the variance that so many principal directions hold
    """

    priors: Prior
    loadings: Float[Numbers, "directions length"]
    roots: Float[Numbers, "kinds directions directions"]
    held: Float[Numbers, " directions"]


class Sketch(NamedTuple):
    """The surveyed samples, centred, over their size, and in each mode's principal directions."""

    samples: Batch
    modes: tuple[Mode, ...]


@functools.partial(quick_jit, static_argnames=("mode", "count"))
def _fibres(X: Batch, mode: int, count: int) -> Float[Numbers, "samples count length"]:
    """They lie at the same places in every sample, so that they can be centred."""
    shape = X.shape[1:]
    folded = X.reshape(len(X), math.prod(shape[:mode]), shape[mode], -1)
    if count >= folded[0].size // shape[mode]:
        return folded.swapaxes(2, 3).reshape(len(X), -1, shape[mode])
    places = np.sort(np.random.default_rng(mode).permutation(math.prod(shape) // shape[mode])[:count])
    before, after = np.divmod(places, folded.shape[3])
    return folded[:, before, :, after].swapaxes(0, 1)


def _is_white(fibres: Matrix, samples: Scalar, per_sample: int) -> Flag:
    length = fibres.shape[1]
    gram = fibres @ fibres.T if len(fibres) < length else fibres.T @ fibres
    excess = length * divide((gram**2).sum(), (fibres**2).sum() ** 2) - 1
    return excess <= _WHITE + 1.5 * (length + 1) / (per_sample * (samples - 1))


@functools.partial(as_one_program, static_argnames="shape")
def surveyed(samples: Samples, used: Weights, shape: tuple[int, ...]) -> Survey:
    """`used` is 1 for the samples that count, and otherwise 0."""
    centred, count = [], used.sum()
    for mode, length in enumerate(shape):
        per_sample = max(1, min(_MOST_NUMBERS // length, _MOST_FIBRES) // len(used))
        fibres = samples.map(_fibres, mode, per_sample).astype(used.dtype)
        # Measured from one of them, constant entries centre to exactly zero.
        fibres = jnp.where(used[:, None, None] > 0, fibres - fibres[used.argmax()], 0)
        centred.append((fibres - jnp.tensordot(used / count, fibres, 1)) * used[:, None, None])
    size = jnp.stack([abs(fibres).max() for fibres in centred]).max()
    rows = tuple(divide(fibres, size).reshape(-1, fibres.shape[2]) for fibres in centred)
    white = jnp.stack([_is_white(fibres, count, len(fibres) // len(used)) for fibres in rows]).all()
    return Survey(mean=samples.sum((used / count)[None])[0], fibres=rows, size=size, is_white=white)


def _principal(fibres: Matrix) -> tuple[Array, Array, Matrix]:
    """Each entry's spread, and the eigenvalues and vectors of the entries' correlations. Both have a mean near 1."""
    spread = jnp.sqrt((fibres**2).mean(0))
    spread = divide(spread, spread.mean(), 1.0) + 1e-2
    standard = fibres / spread
    return spread, *leading_directions(
        divide(standard, jnp.linalg.norm(standard) / len(spread) ** 0.5), _MOST_DIRECTIONS
    )


def _priors(spread: Array, values: Array, vectors: Matrix) -> Prior:
    length, width, smooth = len(spread), min(len(spread), _MOST_DIRECTIONS), len(KINDS) - 2 - len(_POWERS)
    # With reflecting ends, cosines are the eigenvectors of every Gaussian kernel.
    waves = np.pi * np.arange(width) / length
    cosines = np.cos(np.outer(np.arange(length) + 0.5, waves))
    reaches = np.geomspace(max(0.7, length / 100), 1.5 * length, smooth)
    smoothness = np.exp(-(np.outer(reaches, waves) ** 2) / 2) / _SMOOTH_FLOOR
    spare, kinds = width - len(values), np.arange(len(KINDS))
    correlations = (
        np.array([0, 0, *[1] * len(_POWERS)], "f4")[:, None] * jnp.pad(values, (0, spare)) / _CORRELATION_FLOOR
    )
    above, is_smooth = jnp.concatenate([correlations, smoothness.astype(spread.dtype)]), kinds >= len(correlations)
    cosines = (cosines / np.linalg.norm(cosines, axis=0)).astype(spread.dtype)
    return Prior(
        weight=jnp.ones(len(kinds), spread.dtype),
        scale=jnp.where((is_smooth | (kinds == 0))[:, None], 1, 1 / spread),
        basis=jnp.where(is_smooth[:, None, None], cosines, jnp.pad(vectors, [(0, 0), (0, spare)])),
        gains=jnp.where(above > _SLIGHT, 1 + above, 1) ** np.array([1, 1, *_POWERS, *[1] * smooth], "f4")[:, None],
        kind=jnp.asarray(kinds),
    )


@quick_jit
def possible_priors(fibres: Matrix) -> Prior:
    """A stack of a prior of each of the `KINDS`, for a mode with these fibres."""
    return _priors(*_principal(fibres))


def _within(lengths: Sequence[int], most: float, fixed: Sequence[int] = ()) -> list[int]:
    """The lengths, with the longest that is not `fixed` cut until their product is at most so much."""
    lengths, free = list(lengths), [mode for mode in range(len(lengths)) if mode not in fixed]
    while math.prod(lengths) > most and lengths[longest := max(free, key=lengths.__getitem__)] > 1:
        lengths[longest] -= 1 if lengths[longest] <= 8 else (lengths[longest] - 1) % 4 + 1
    return lengths


@quick_jit
def _mode(fibres: Matrix) -> tuple[Mode, Matrix]:
    """The mode, and what gives a fibre's weights of its loadings."""
    spread, values, vectors = _principal(fibres)
    priors, loadings = _priors(spread, values, vectors), (vectors * spread[:, None]).T
    roots = jax.vmap(lambda prior: gram_root(prior._coordinates(loadings).T))(priors)
    return Mode(priors, loadings=loadings, roots=roots, held=jnp.cumsum(values) / len(spread)), vectors / spread[
        :, None
    ]


@as_one_program
def sketched(samples: Samples, used: Weights, survey: Survey) -> Sketch:
    modes, directions = zip(*map(_mode, survey.fibres), strict=True)
    lengths = _within([len(mode.held) for mode in modes], _MOST_NUMBERS / len(used))
    small = Basis(directions).cut(lengths).project(samples, survey.mean)
    return Sketch(
        samples=jnp.where(used.reshape(-1, *[1] * len(modes)) > 0, divide(small, survey.size), 0), modes=modes
    )


def shortened(sketch: Sketch) -> Sketch:
    """With only the directions that hold the most, for choices that must be quick."""
    count, *lengths = sketch.samples.shape
    lengths = _within(lengths, max(_BRIEF_NUMBERS / count, _LENGTHS[0]))
    return sketch._replace(samples=jax.device_put(np.asarray(sketch.samples)[:, *map(slice, lengths)]))


def under(samples: Batch, roots: Sequence[Array], kinds: Kinds) -> Batch:
    """A sketch's samples in the coordinates of these kinds of prior."""
    triangles = (
        table[kinds[mode], :length, :length]
        for mode, (table, length) in enumerate(zip(roots, samples.shape[1:], strict=True))
    )
    return Basis(tuple(triangles)).project(Resident(samples))


def basis_lengths(sketch: Sketch, count: int, uncut: Sequence[int] = ()) -> tuple[int, ...]:
    """How many directions each mode keeps for so many samples. Under a trace, the variance cannot be looked at."""
    if len(sketch.modes) == 1:
        most, length = sketch.modes[0].loadings.shape
        return (length if length <= _UNCUT or uncut else most,)
    lengths = []
    for index, mode in enumerate(sketch.modes):
        needed = (
            _LENGTHS[1]
            if isinstance(mode.held, jax.core.Tracer)
            else np.searchsorted(np.asarray(mode.held), _VARIANCE) + 1
        )
        most, length = mode.loadings.shape
        lengths.append(
            length if index in uncut else min(most, next((size for size in _LENGTHS if size >= needed), _LENGTHS[-1]))
        )
    most = most_coordinates(count) * math.prod(max(1, lengths[mode] // _LENGTHS[0]) for mode in uncut)
    return tuple(_within(lengths, most, uncut))


@functools.partial(quick_jit, static_argnames="lengths", plain=RUN_ONCE)
def basis_of(sketch: Sketch, kinds: Kinds, weights: Weights, lengths: tuple[int, ...]) -> tuple[Basis, Scalar]:
    """These kinds' basis, and the root mean square norm in it of a sample over its size.

    Zeros round the basis's lengths up, so that more data sets share a program.
    """
    samples, matrices = under(sketch.samples, [mode.roots for mode in sketch.modes], kinds), []
    for index, (mode, length) in enumerate(zip(sketch.modes, lengths, strict=True)):
        prior, sketched = prior_of(mode.priors, kinds[index]), samples.shape[index + 1]
        if length > len(mode.held):
            directions = jnp.eye(length, dtype=samples.dtype)
        else:
            root, turned = mode.roots[kinds[index]], prior._coordinates(mode.loadings)
            directions = lapack.triangular_solve(root, turned, left_side=True)
        if length < sketched:
            # Under the other modes' priors, the directions that lead are those that survive their smoothing.
            leading = leading_directions(jnp.moveaxis(samples, index + 1, -1).reshape(-1, sketched), length)[1]
            directions = leading.T @ directions[:sketched]
        matrix = prior._coefficients(directions[:length]).T
        matrices.append(jnp.pad(matrix, [(0, 0), (0, length - matrix.shape[1] + (-length % 4 if length > 8 else 0))]))
    return Basis(tuple(matrices)), jnp.sqrt(weights @ (samples.reshape(len(samples), -1) ** 2).sum(1) / weights.sum())


def prior_of(priors: Prior, kind: int) -> Prior:
    """One of a stack. On the host, it keeps only the directions that it treats otherwise than the rest."""
    prior = jax.tree.map(lambda leaf: leaf[kind], priors)
    if not isinstance(prior.gains, np.ndarray):
        return prior
    differs = prior.gains != 1
    return prior._with(weight=1.0, basis=prior.basis[:, differs], gains=prior.gains[differs], kind=int(kind))
