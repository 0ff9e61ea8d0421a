"""A cheap test of whether sparse or piecewise-constant factors could beat learned priors.

Forward selection stands in for l1 and tv. It refits one mode from a few spikes or steps, with the other
modes held at each fold's own factors.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy.special import stdtrit

from ...solve import Driver, Response
from ...solve.band import pad_last
from ...tensor.compiling import RUN_ONCE, bookkeeping_jit, map_fits, on_cores, quick_jit
from ...tensor.design import Designs, Samples, as_one_program, is_small
from ...tensor.models import Kruskal, Model, rank_of
from ...tensor.outputs import output_models
from ...tensor.precision import divide
from ...tensor.shapes import Batch, Count, Matrix, Predictor, Scalar, Weights
from ..folds import Folds
from ..scores import Scores, among_groups, lead
from .choice import Trial, trial_of

_MOST_ATOMS, _MOST_ENTRIES = 40, 10
# A mode with fewer entries has no room for structure.
_SHORTEST = 6
# The most numbers in X for which single entries are tried too.
_MOST_NUMBERS = 2**24
# A fraction of the held-out loss.
FAR_BEHIND = 0.25
# Levels of confidence. A signal that is clearly of low rank likely has more structure, so it needs less evidence.
_LENIENT, _STRICT = 0.7, 0.975

Groups = Int[Array, " samples"]


class Evidence(NamedTuple):
    """What a search under priors has found, on the host.

    Parameters
    ----------
    response : what the best low-rank candidate was fitted to
    models : that candidate's model of each fold, as one of the samples. A vector needs none.
    low_rank, full_rank, best, constant : the held-out scores of that candidate, of any full-rank one, of the search's
        result and of a constant
    """

    response: Response
    folds: Folds
    classes: bool
    basis_shape: tuple[int, ...]
    models: Sequence[Model]
    low_rank: Scores
    full_rank: Scores | None
    best: Scores
    constant: Scores


def selection_errors(
    atoms: Matrix, target: Weights, train: Weights, axes: Matrix, steps: int
) -> Float[Array, "steps samples"]:
    """The squared errors after each step of orthogonal forward selection among the atoms, beyond the `axes`."""
    residual, energy = target - (axes @ (train * target)) @ axes, train @ atoms**2

    def advance(carry: tuple, step: Count) -> tuple[tuple, Weights]:
        chosen, residual, slopes, norms = carry
        gains = jnp.where(norms > 100 * jnp.finfo(atoms.dtype).eps * energy, divide(slopes**2, norms), 0)
        atom = atoms[:, gains.argmax()] * gains.any()
        atom -= (chosen @ (train * atom)) @ chosen
        atom = divide(atom, jnp.sqrt(train @ atom**2))
        overlaps, size = (train * atom) @ atoms, (train * atom) @ residual
        residual -= size * atom
        return (
            chosen.at[len(axes) + step].set(atom),
            residual,
            slopes - size * overlaps,
            norms - overlaps**2,
        ), residual**2

    products = (train * jnp.concatenate([residual[None], axes])) @ atoms
    first = jnp.pad(axes, [(0, steps), (0, 0)]), residual, products[0], energy - (products[1:] ** 2).sum(0)
    return lax.scan(advance, first, jnp.arange(steps))[1]


def _lead(errors: Float[Array, "folds steps samples"], trial: Trial, left: Weights, groups: Groups) -> Scalar:
    """How far the best step is ahead of the candidate, which `left` these residuals."""
    tested, table = trial.test.sum(0), jnp.where(trial.test[:, None] > 0, trial.test[:, None] * errors, 0).sum(0)
    best = table[jnp.nan_to_num(table.sum(1), nan=jnp.inf).argmin()]
    return lead(among_groups(best, tested, groups), among_groups(tested * left**2, tested, groups))


def _centred(atoms: Array, weights: Weights, intercept: bool) -> Array:
    atoms = atoms - intercept * jnp.tensordot(weights / weights.sum(), atoms, 1)
    return divide(atoms, abs(atoms).max())


@functools.partial(quick_jit, static_argnames="intercept", plain=RUN_ONCE / 16, small=np.inf)
def _lead_on_mode(
    designs: Float[Array, "samples folds rank length"],
    trial: Trial,
    left: Weights,
    groups: Groups,
    most: Count,
    intercept: bool,
) -> Scalar:
    def of_fold(design: Array, train: Weights, axes: Matrix) -> Array:
        kinds = jnp.stack([design, jnp.cumsum(design, 2)]).reshape(2, len(design), -1)
        errors = map_fits(lambda atoms: selection_errors(atoms, trial.targets[0], train, axes, _MOST_ATOMS), kinds)
        return jnp.where(jnp.arange(_MOST_ATOMS)[:, None] < most, errors, jnp.inf).reshape(-1, len(design))

    by_fold = _centred(designs, trial.weights, intercept).swapaxes(0, 1)
    return _lead(map_fits(of_fold, by_fold, trial.train, trial.axes), trial, left, groups)


@functools.partial(quick_jit, static_argnames="intercept", plain=RUN_ONCE, small=np.inf)
def _lead_on_entries(X: Batch, trial: Trial, left: Weights, groups: Groups, most: Count, intercept: bool) -> Scalar:
    atoms = _centred(X.reshape(len(X), -1), trial.weights, intercept)
    errors = jax.vmap(lambda train, axes: selection_errors(atoms, trial.targets[0], train, axes, _MOST_ENTRIES))(
        trial.train, trial.axes
    )
    return _lead(jnp.where(jnp.arange(_MOST_ENTRIES)[:, None] < most, errors, jnp.inf), trial, left, groups)


@functools.partial(as_one_program, static_argnames="modes")
def _designs(samples: Samples, models: Model, modes: tuple[int, ...]) -> list[Array]:
    """Filled up with zeros to one shape, so that one program serves all these modes."""
    designs = Designs(samples, models.shape)
    found = [designs(models, mode) for mode in modes]
    rank, length = (max(design.shape[axis] for design in found) for axis in (2, 3))
    return [
        jnp.pad(pad_last(design, 0, length - design.shape[3]), [(0, 0), (0, 0), (0, rank - design.shape[2]), (0, 0)])
        for design in found
    ]


@bookkeeping_jit
def _working(response: Response, eta: Predictor, output: Count) -> tuple[Weights, Weights]:
    """One output's target for least squares near the held-out η, and what η leaves of it. Its largest entry is 1."""
    left = -divide(response.gradient(eta), response.weights * response.stiffness(eta))
    target, left = (jnp.where(response.weights > 0, jnp.atleast_2d(rows)[output], 0) for rows in (eta + left, left))
    return divide(target, abs(target).max()), divide(left, abs(target).max())


def _has_structure(driver: Driver, evidence: Evidence, output: int, level: float) -> bool:
    """Whether forward selection beats the candidate at this level of confidence, on any mode or on single entries."""
    response, folds, shape = evidence.response, evidence.folds, driver.shape
    target, left = _working(response, evidence.low_rank.eta, np.int32(output))
    trial = trial_of(target, response.weights, driver.columns.matrix, folds.train, folds.test)
    modes = tuple(mode for mode, length in enumerate(shape) if length >= _SHORTEST)
    units = len(np.unique(folds.groups[folds.test.any(0) & (response.weights > 0)]))
    if not modes or units < 2:
        return False
    if len(shape) == 1:
        models: list[Model] = [Kruskal((np.ones((shape[0], 1)),))] * len(folds.test)
    else:
        models = [output_models(model, shape)[output] for model in evidence.models]
    stack = jax.tree.map(lambda *leaves: np.stack(leaves).astype(driver.dtype), *models)
    stack = stack._with_factors(
        [factor / np.maximum(abs(factor).max(1, keepdims=True), 1e-30) for factor in stack.factors]
    )
    most, rank = max(1, ((folds.train * response.weights) > 0).sum(1).min() // 3), int(np.max(rank_of(models[0])))
    tests = [
        (_lead_on_mode, designs, min(most, rank * shape[mode] // 2))
        for mode, designs in zip(modes, _designs(driver.samples, stack, modes=modes), strict=True)
    ]
    if len(shape) > 1 and is_small(driver.samples, _MOST_NUMBERS):
        tests.append((_lead_on_entries, driver.samples.X, most))

    def measured(test: tuple) -> Scalar:
        function, atoms, steps = test
        return function(atoms, trial, left, folds.groups, np.int32(steps), intercept=driver.columns.has_intercept)

    leads = on_cores(measured, tests, None if driver.is_on_one_device else 1)
    return bool(max(map(float, leads)) > stdtrit(units - 1, level) * (units / (units - 1)) ** 0.5)


def families_may_win(driver: Driver, evidence: Evidence) -> bool:
    """For the driver of the samples themselves."""
    low, full, response = evidence.low_rank, evidence.full_rank, evidence.response
    numbers = not evidence.classes
    # The priors were chosen for the full-rank model. If that is far behind, it was a poor guide.
    if numbers and full is not None and low.beats(full, 2, FAR_BEHIND):
        return True
    # If next to nothing was learned, the signal may be sparse, or lie in what was cut.
    was_cut = math.prod(evidence.basis_shape) < math.prod(driver.shape) / 4
    if (was_cut or numbers) and not evidence.best.beats(evidence.constant, 1, FAR_BEHIND if numbers else 0):
        return True
    level = _LENIENT if numbers and full is not None and low.beats(full, 2) else _STRICT
    # One output may gain merely from being fitted by itself, so the heavier half must agree, and at least two.
    order = np.argsort(-np.atleast_2d(response.y) @ response.weights, kind="stable")
    return all(_has_structure(driver, evidence, int(output), level) for output in order[: max(2, len(order) // 2)])
