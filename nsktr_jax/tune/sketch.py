"""What a few hundred samples tell of each mode: its possible priors, their bases, and a small copy of all samples."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ..solve import Prior
from ..solve.terms import KINDS
from ..tensor.basis import Basis, coarse_basis, gram_root, leading_directions
from ..tensor.compiling import RUN_ONCE, quick_jit
from ..tensor.design import Samples, as_one_program
from ..tensor.precision import divide
from ..tensor.shapes import Batch, Flag, Matrix, Numbers, Scalar, Tensor, Weights, library, padded_count
from .folds import scattered

# The most principal directions that are known of a mode. A vector keeps them all, and a mode among several so many.
_MOST_DIRECTIONS = 256
_SKETCHED = 128
# The most coordinates of one sample, however many samples there are.
_MOST_COORDINATES = 2**15
# The most samples that are surveyed, and the most numbers in one fibre of each.
_MOST_SURVEYED = 512
_SURVEYED_NUMBERS = 2**23
# Of each mode's fibres, so many at most are looked at, with so many numbers in all.
_MOST_FIBRES = 2**14
_MOST_NUMBERS = 2**22
# Beyond sampling noise, a mode's covariance may be this far from the identity, in mean square, and count as white.
_WHITE = 0.05
# A coarser grid that keeps this part of the variance along a mode shows that it is smooth. Of noise, it
# keeps a quarter at most.
_SMOOTH = 3 / 4

_POWERS = (-1.0, -0.5, 0.5)
# Directions weaker than this part of the mean count as noise, and are not told apart.
_CORRELATION_FLOOR = 1e-2
# What a smooth prior leaves to the roughest direction.
_SMOOTH_FLOOR = 1e-3
# A direction whose variance differs from the rest's by less than this part is treated as they are.
_SLIGHT = 0.05

Kinds = Int[Numbers, " modes"]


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
    """

    priors: Prior
    loadings: Float[Numbers, "directions length"]
    roots: Float[Numbers, "kinds directions directions"]


class Sketch(NamedTuple):
    """All the samples, less any `centre` and over their `size`, in each mode's principal directions.

    Those directions are of the surveyed `rows`, among which `used` is 1 for the samples that count.
    """

    samples: Batch
    modes: tuple[Mode, ...]
    centre: Tensor | None
    size: Scalar
    rows: Int[Numbers, " surveyed"]
    used: Float[Numbers, " surveyed"]


def most_surveyed(shape: Sequence[int]) -> int:
    return min(_MOST_SURVEYED, max(64, _SURVEYED_NUMBERS // max(shape)))


def within(lengths: Sequence[int], most: float) -> tuple[int, ...]:
    """The lengths, with the longest cut until their product is at most so much."""
    lengths = list(lengths)
    while math.prod(lengths) > most:
        longest = lengths.index(max(lengths))
        # Long modes step down to multiples of four, so that more data sets share a program.
        lengths[longest] -= 1 if lengths[longest] <= 8 else (lengths[longest] - 1) % 4 + 1
    return tuple(lengths)


def sketch_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """How many principal directions of each mode the sketch holds."""
    if len(shape) == 1:
        return (min(shape[0], _MOST_DIRECTIONS),)
    return within([min(length, _SKETCHED) for length in shape], _MOST_COORDINATES)


def surveyed_rows(counts: Flag, shape: Sequence[int]) -> Int[Numbers, " surveyed"]:
    """A few hundred rows that are spread evenly over the samples that count, and then any that do not."""
    xp = library(counts)
    return xp.sort(xp.argsort(xp.where(counts, scattered(len(counts)), 2), stable=True)[: most_surveyed(shape)])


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
        per_sample = max(1, min(_MOST_NUMBERS // length, _MOST_FIBRES) // padded_count(len(used)))
        fibres = samples.map(_fibres, mode, per_sample).astype(used.dtype)
        # Measured from one of them, constant entries centre to exactly zero.
        fibres = jnp.where(used[:, None, None] > 0, fibres - fibres[used.argmax()], 0)
        centred.append((fibres - jnp.tensordot(used / count, fibres, 1)) * used[:, None, None])
    size = jnp.stack([abs(fibres).max() for fibres in centred]).max()
    rows = tuple(divide(fibres, size).reshape(-1, fibres.shape[2]) for fibres in centred)
    white = jnp.stack([_is_white(fibres, count, len(fibres) // len(used)) for fibres in rows]).all()
    return Survey(mean=samples.sum((used / count)[None])[0], fibres=rows, size=size, is_white=white)


@functools.partial(quick_jit, static_argnames="grid", plain=RUN_ONCE)
def is_smooth(survey: Survey, grid: tuple[int, ...]) -> Flag:
    """Whether the means over the runs of a coarser grid keep most of what varies along each mode."""

    def keeps(fibres: Matrix, runs: Matrix) -> Flag:
        fibres -= fibres.mean(1, keepdims=True)
        return ((fibres @ runs) ** 2).sum() > _SMOOTH * (fibres**2).sum()

    modes = zip(survey.fibres, coarse_basis(survey.mean.shape, grid, survey.mean.dtype).matrices, strict=True)
    return jnp.array([keeps(fibres, runs) for fibres, runs in modes if runs is not None]).all()


def _principal(fibres: Matrix) -> tuple[Array, Array, Matrix]:
    """Each entry's spread, and the eigenvalues and vectors of the entries' correlations. Both have a mean near 1."""
    spread = jnp.sqrt((fibres**2).mean(0))
    spread = divide(spread, spread.mean(), 1.0) + 1e-2
    standard = fibres / spread
    width = min(len(spread), _MOST_DIRECTIONS)
    values, vectors = leading_directions(divide(standard, jnp.linalg.norm(standard) / len(spread) ** 0.5), width)
    # Few fibres have fewer directions, and zeros stand for the rest.
    spare = width - len(values)
    return spread, jnp.pad(values, (0, spare)), jnp.pad(vectors, [(0, 0), (0, spare)])


def _priors(spread: Array, values: Array, vectors: Matrix) -> Prior:
    length, width, smooth = len(spread), len(values), len(KINDS) - 2 - len(_POWERS)
    # With reflecting ends, cosines are the eigenvectors of every Gaussian kernel.
    waves = np.pi * np.arange(width) / length
    cosines = np.cos(np.outer(np.arange(length) + 0.5, waves))
    reaches = np.geomspace(max(0.7, length / 100), 1.5 * length, smooth)
    smoothness = np.exp(-(np.outer(reaches, waves) ** 2) / 2) / _SMOOTH_FLOOR
    kinds = np.arange(len(KINDS))
    correlations = np.array([0, 0, *[1] * len(_POWERS)], "f4")[:, None] * values / _CORRELATION_FLOOR
    above, are_smooth = jnp.concatenate([correlations, smoothness.astype(spread.dtype)]), kinds >= len(correlations)
    cosines = (cosines / np.linalg.norm(cosines, axis=0)).astype(spread.dtype)
    return Prior(
        weight=jnp.ones(len(kinds), spread.dtype),
        scale=jnp.where((are_smooth | (kinds == 0))[:, None], 1, 1 / spread),
        basis=jnp.where(are_smooth[:, None, None], cosines, vectors),
        gains=jnp.where(above > _SLIGHT, 1 + above, 1) ** np.array([1, 1, *_POWERS, *[1] * smooth], "f4")[:, None],
        kind=jnp.asarray(kinds),
    )


@quick_jit
def possible_priors(fibres: Matrix) -> Prior:
    """A stack of a prior of each of the `KINDS`, for a mode with these fibres."""
    return _priors(*_principal(fibres))


@quick_jit
def _mode(fibres: Matrix) -> tuple[Mode, Matrix]:
    """The mode, and what gives a fibre's weights of its loadings."""
    spread, values, vectors = _principal(fibres)
    priors = _priors(spread, values, vectors)
    loadings = (vectors * spread[:, None]).T
    roots = jax.vmap(lambda prior: gram_root(prior._coordinates(loadings).T))(priors)
    return Mode(priors, loadings, roots), vectors / spread[:, None]


@functools.partial(as_one_program, static_argnames=("shape", "intercept"))
def sketched(
    samples: Samples, survey: Survey, rows: Array, used: Weights, shape: tuple[int, ...], intercept: bool
) -> Sketch:
    """One pass over all the samples, which leaves each with this shape."""
    modes, directions = zip(*map(_mode, survey.fibres), strict=True)
    centre = survey.mean if intercept else None
    small = Basis(directions).cut(shape).project(samples, centre)
    return Sketch(divide(small, survey.size), modes, centre, survey.size, rows, used)


def roots_of(sketch: Sketch, kinds: Kinds, shape: Sequence[int]) -> tuple[Matrix, ...]:
    """The matrices that take a sketch's first so many directions to the coordinates of these kinds of prior."""
    modes = enumerate(zip(sketch.modes, shape, strict=True))
    return tuple(mode.roots[kinds[index], :length, :length] for index, (mode, length) in modes)


def prior_of(priors: Prior, kind: int) -> Prior:
    """One of a stack."""
    return jax.tree.map(lambda leaf: leaf[kind], priors)


def trimmed(prior: Prior) -> Prior:
    """On the host, with only the directions that it treats otherwise than the rest."""
    differs = np.asarray(prior.gains) != 1
    return prior._with(basis=prior.basis[:, differs], gains=prior.gains[differs])
