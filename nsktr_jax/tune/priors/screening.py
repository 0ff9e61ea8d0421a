"""A cheap test of whether sparse or piecewise-constant factors could beat learned priors.

Forward selection stands in for l1 and tv. It refits one mode from a few spikes or steps, with the other
modes held at each fold's own factors.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from scipy.special import stdtrit

from ...solve import Response
from ...solve.band import pad_last
from ...tensor.basis import ALWAYS_HELD, coarse_basis
from ...tensor.compiling import quick_jit
from ...tensor.design import Designs, Resident
from ...tensor.looping import map_fits, member
from ...tensor.models import Kruskal, Model
from ...tensor.outputs import by_output
from ...tensor.precision import divide
from ...tensor.shapes import Batch, Count, Flag, Matrix, Predictor, Scalar, Weights
from ..scores import Margin, among_groups, is_better, lead
from ..table import Point
from .average import PriorSearch
from .choice import Trial, trial_of
from .plan import PriorPlan

_MOST_ATOMS = 40
_MOST_ENTRIES = 10
# A mode with fewer entries has no room for structure.
_SHORTEST = 6
# The most numbers in X for which single entries are tried too.
_MOST_NUMBERS = 2**24
# A fraction of the held-out loss.
_FAR_BEHIND = 0.25
# Levels of confidence. A signal that is clearly of low rank likely has more structure, so it needs less evidence.
_STRICT, _LENIENT = 0.975, 0.7
# For each level, the lead that it takes among 2, 3, ... groups: Student's t, with Bessel's correction.
_GROUPS = np.arange(2, 200)
_LEADS = stdtrit(_GROUPS - 1, [[_STRICT], [_LENIENT]]) * np.sqrt(_GROUPS / (_GROUPS - 1))


class _Test(NamedTuple):
    """What forward selection is to fit, what the candidate `left` of that, and the most steps that a fold supports."""

    trial: Trial
    left: Weights
    groups: Int[Array, " samples"]
    most: Count
    intercept: bool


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


def _lead(errors: Float[Array, "folds steps samples"], test: _Test) -> Scalar:
    """How far the best step is ahead of the candidate."""
    held = test.trial.test
    tested = held.sum(0)
    table = jnp.where(held[:, None] > 0, held[:, None] * errors, 0).sum(0)
    best = table[jnp.nan_to_num(table.sum(1), nan=jnp.inf).argmin()]
    return lead(among_groups(best, tested, test.groups), among_groups(tested * test.left**2, tested, test.groups))


def _errors(atoms: Matrix, train: Weights, axes: Matrix, test: _Test, steps: int, most: Count) -> Array:
    weights = test.trial.weights
    atoms -= test.intercept * weights @ atoms / weights.sum()
    errors = selection_errors(divide(atoms, abs(atoms).max()), test.trial.targets[0], train, axes, steps)
    return jnp.where(jnp.arange(steps)[:, None] < most, errors, jnp.inf)


def _lead_on_mode(designs: Float[Array, "folds samples rank length"], most: Count, test: _Test) -> Scalar:
    def of_fold(design: Array, train: Weights, axes: Matrix) -> Array:
        spikes_and_steps = jnp.stack([design, jnp.cumsum(design, 2)]).reshape(2, len(design), -1)
        errors = map_fits(lambda atoms: _errors(atoms, train, axes, test, _MOST_ATOMS, most), spikes_and_steps)
        return errors.reshape(-1, len(design))

    return _lead(map_fits(of_fold, designs, test.trial.train, test.trial.axes), test)


def _lead_on_modes(X: Batch, models: Model, rank: Count, test: _Test) -> Scalar:
    """The greatest lead on any mode. Their designs are filled up to one shape, so that one loop serves them all."""
    shape = X.shape[1:]
    lengths = {mode: length for mode, length in enumerate(shape) if length >= _SHORTEST}
    designs = Designs(Resident(X), shape)
    found = [designs(models, mode).swapaxes(0, 1) for mode in lengths]
    width = max(design.shape[2] for design in found)
    found = [jnp.pad(design, [(0, 0), (0, 0), (0, width - design.shape[2]), (0, 0)]) for design in found]
    padded = jnp.stack([pad_last(design, 0, max(shape) - design.shape[3]) for design in found])
    most = jnp.minimum(test.most, rank * jnp.array(list(lengths.values()), jnp.int32) // 2)
    return map_fits(lambda designs, most: _lead_on_mode(designs, most, test), padded, most).max()


def _lead_on_entries(X: Batch, test: _Test) -> Scalar:
    of_fold = functools.partial(_errors, X.reshape(len(X), -1), test=test, steps=_MOST_ENTRIES, most=test.most)
    return _lead(jax.vmap(of_fold)(test.trial.train, test.trial.axes), test)


def _working(response: Response, eta: Predictor, output: Count) -> tuple[Weights, Weights]:
    """One output's target for least squares near the held-out η, and what η leaves of it. Its largest entry is 1."""
    left = -divide(response.gradient(eta), response.weights * response.stiffness(eta))
    target, left = (jnp.where(response.weights > 0, jnp.atleast_2d(rows)[output], 0) for rows in (eta + left, left))
    return divide(target, abs(target).max()), divide(left, abs(target).max())


def _models_of_folds(found: PriorSearch, low: Point, output: Count, coarse: tuple[int, ...], plan: PriorPlan) -> Model:
    """A stack of each fold's model of one output, as one of the coarse copy. Only its factors' directions matter."""
    dtype = low.strength.dtype
    to_copy = coarse_basis(plan.shape, coarse, dtype).transposed()

    def of_fold(model: Model) -> Model:
        if not plan.ranks:
            return Kruskal((jnp.ones((coarse[0], 1), dtype),), model.intercept)
        model = to_copy.lift(found.coordinates.basis.lift(member(by_output(model, plan.basis_shape), output)))
        return model._with_factors([divide(factor, abs(factor).max(0)) for factor in model.factors])

    return jax.vmap(of_fold)(member(low.estimates.model, slice(-1)))


def _has_structure(X: Batch, found: PriorSearch, low: Point, is_lenient: Flag, plan: PriorPlan) -> Flag:
    """Whether forward selection beats the low-rank candidate, on any mode or on single entries."""
    task, folds = found.task, found.task.folds
    response = task.in_variant(jnp.array(False), plan.classes)
    response = response._replace(loss=response.loss._softened(task.softening))
    rows, in_use = task.rows()
    most = jnp.maximum(1, (rows > 0).sum(1).min(where=in_use, initial=len(X)) // 3)
    rank = jnp.array([np.max(rank) for rank in plan.ranks or [1]], jnp.int32)[low.rank_index]
    groups = (low.scores.by_group.shares > 0).sum()
    needed = jnp.asarray(_LEADS, X.dtype)[is_lenient.astype(int), jnp.clip(groups - 2, 0, len(_GROUPS) - 1)]

    def wins(output: Count) -> Flag:
        target, left = _working(response, low.scores.eta, output)
        trial = trial_of(target, response.weights, task.columns, folds.train, folds.test)
        test = _Test(trial, left, folds.groups, most, plan.intercept)
        best = _lead_on_modes(X, _models_of_folds(found, low, output, X.shape[1:], plan), rank, test)
        if X.ndim > 2 and X.size <= _MOST_NUMBERS:
            best = jnp.fmax(best, _lead_on_entries(X, test))
        return best > needed

    # One output may gain merely from being fitted by itself, so the heavier half must agree, and at least two.
    heaviest = jnp.argsort(-jnp.atleast_2d(response.y) @ response.weights, stable=True)
    outputs = heaviest[: max(2, len(heaviest) // 2)]
    return lax.while_loop(
        lambda carry: carry[1] & (carry[0] < len(outputs)),
        lambda carry: (carry[0] + 1, wins(outputs[carry[0]])),
        (0, groups >= 2),
    )[1]


@functools.partial(quick_jit, static_argnames=("plan", "coarse"))
def families_may_win(X: Batch | None, found: PriorSearch, plan: PriorPlan, coarse: tuple[int, ...]) -> Flag:
    """X is the families' copy of the samples, of this `coarse` shape. It may be None if it is too large to hold."""
    # Classes are judged by their least-squares variant.
    full, low = (member(table.best, 0) for table in (found.tables[0], found.tables[-1]))
    scores, constant = found.choice.scores, found.choice.constant
    may_win = ~found.choice.verdict.is_sound
    is_low_rank = jnp.array(False)
    if not plan.classes:
        # The priors were chosen for the full-rank model. If that is far behind, it was a poor guide.
        may_win |= is_better(low.scores, full.scores, Margin(2, _FAR_BEHIND))
        is_low_rank = is_better(low.scores, full.scores, Margin(2))
    if not plan.classes or math.prod(plan.basis_shape) < math.prod(plan.shape) / 4:
        # If next to nothing was learned, the signal may be sparse, or lie in what was cut.
        may_win |= ~is_better(scores, constant, Margin(1, 0 if plan.classes else _FAR_BEHIND))
    if X is None or X.size > ALWAYS_HELD or max(coarse) < _SHORTEST:
        return may_win
    return lax.cond(may_win, lambda: may_win, lambda: _has_structure(X, found, low, is_low_rank, plan))
