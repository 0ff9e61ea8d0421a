"""Fits a finished model again under other sample weights."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ...solve import Estimate, Host, Penalty, Response
from ...solve.losses import LikelihoodOrSquares
from ...solve.penalty import are_quadratic, block_terms
from ...solve.running import solve, solve_one
from ...solve.schedule import Problem
from ...solve.starts import constant
from ...solve.terms.group import simplified
from ...solve.terms.prior import indices_of
from ...tensor.basis import Basis, in_basis
from ...tensor.compiling import bookkeeping_jit, quick_jit
from ...tensor.decomposition import dense, exact_model
from ...tensor.design import Samples
from ...tensor.devices import on_host
from ...tensor.looping import map_fits, member
from ...tensor.models import Model, rank_of
from ...tensor.outputs import with_mixed_outputs
from ...tensor.shapes import Batch, Matrix, Unpenalised, Weights
from ...tune.finish import Limits, carried_over
from ...tune.plan import Settings
from ...tune.priors.candidates import shrunk_problem
from ...tune.priors.compression import cut
from ...tune.priors.coordinates import principal_components, prior_basis
from ...tune.priors.origins import along, full_rank_tensor
from ...tune.priors.plan import PriorPlan
from ...tune.task import mean_weight, unit_of
from ...tune.tuning_set import tuning_set
from ..outputs import Part
from ..training import Workbench

_FITS_PER_PASS = 16

_constant = bookkeeping_jit(constant, static_argnames=("shape", "rank"))
_components = quick_jit(principal_components)


class Refit(NamedTuple):
    """One resample's joint model, and the same in `components` such as the fit has, which may be fewer."""

    model: Model
    components: Model
    offsets: Float[np.ndarray, "outputs unpenalised"]
    converged: bool

    def mixed(self, mixing: Matrix, mode: int) -> "Refit":
        """With its outputs times the mixing, (K, K)."""
        model, components = (with_mixed_outputs(one, mixing, mode) for one in (self.model, self.components))
        return Refit(model, components, mixing.T @ self.offsets, self.converged)


def _each(found: Estimate, models: Model) -> Iterator[Refit]:
    for row, converged in enumerate(found.converged):
        model = jax.tree.map(lambda leaf: np.asarray(leaf, float), member(models, row))
        yield Refit(model, model, np.atleast_2d(found.offsets[row]).astype(float), bool(converged))


def _resampled(
    samples: Samples, columns: Unpenalised, problem: Problem, counts: np.ndarray, host: Host
) -> Iterator[Estimate]:
    """Stacks of the problem's solutions, with its weights times each row of counts."""
    for first in range(0, len(counts), _FITS_PER_PASS):
        host.reach("resampling", first / len(counts))
        drawn = counts[first : first + _FITS_PER_PASS]
        stack = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (_FITS_PER_PASS, *np.shape(leaf))), problem)
        # Idle fits fill the last stack up, so that all share a program.
        weights = np.resize(drawn * problem.response.weights, stack.response.weights.shape).astype(columns.dtype)
        sweeps = stack.max_sweeps * (np.arange(_FITS_PER_PASS) < len(drawn))
        stack = stack._replace(response=stack.response._replace(weights=weights), max_sweeps=sweeps)
        yield on_host(member(solve(samples, columns, stack, host).estimate, slice(len(drawn))))


def with_penalties(
    bench: Workbench, response: Response, model: Model, penalties: Sequence[Penalty], counts: np.ndarray, limits: Limits
) -> Iterator[Refit]:
    """On from the model, under its penalties."""
    inputs, dtype = bench.inputs(None), response.y.dtype
    quadratic = [not response.loss._split and are_quadratic(penalties)] * len(penalties)
    terms = block_terms(list(penalties), bench.shape, rank_of(model), dtype, quadratic)
    terms = tuple(map(simplified, terms, (block.size for block in model._blocks)))
    origin = on_host(_constant(shape=model.shape, rank=rank_of(model), columns=bench.columns, response=response))
    origin = origin._replace(model=origin.model._with_blocks([block.astype(dtype) for block in model._blocks]))
    problem = Problem(response, terms, origin, limits.max_sweeps, limits.tol)
    for found in _resampled(inputs.samples, inputs.columns, problem, counts, bench.host):
        yield from _each(found, found.model)


@functools.partial(quick_jit, static_argnames="plan")
def _exact_models(vectors: Model, components: Matrix, plan: PriorPlan) -> Model:
    return map_fits(lambda vector: exact_model(full_rank_tensor(vector, components, plan)), vectors)


@functools.partial(quick_jit, static_argnames="rank")
def _decomposed(samples: Batch, weights: Weights, tensors: Array, rank: int | None) -> Model:
    """As the search decomposes an average: cut to a rank, or else exactly."""
    return map_fits(exact_model, tensors) if rank is None else cut(samples, weights, tensors, rank)


class _InPriorsBasis:
    """The samples in the basis of an average's priors, and in its principal components."""

    def __init__(self, bench: Workbench, response: Response, priors: Sequence[str], settings: Settings) -> None:
        settings = settings._replace(penalties=("learned",) * len(priors), nonneg=(False,) * len(priors))
        plan, inputs, count = bench.plan(response.loss, settings), bench.inputs(None), len(response.weights)
        tuning = tuning_set(inputs, response, plan.sizes, plan.classes, settings.intercept)
        assert tuning.sketch is not None
        weights, kinds = tuning.subsample.of(response).weights, np.array([*map(indices_of, priors)], np.int32)
        self.bench, self.plan = bench, plan.priors
        self.basis, small = on_host(prior_basis(tuning.sketch, kinds, weights, shape=plan.priors.basis_shape))
        self.sketched = small, weights
        self.components = on_host(_components(small, weights))
        self.samples = in_basis(inputs.samples, bench.shape, count, self.basis, on_host(tuning.sketch.centre))
        self.flat = in_basis(self.samples, plan.priors.basis_shape, count, Basis((self.components,)))

    def refits(self, response: Response, part: Part, counts: np.ndarray, limits: Limits) -> Iterator[Refit]:
        """Of one member of the average, at its strength."""
        plan, columns, host = self.plan, self.bench.columns, self.bench.host
        if plan.classes:
            response = response._replace(loss=LikelihoodOrSquares(response.loss, np.bool_(part["multinomial"])))  # type: ignore[arg-type]
        strength = response.y.dtype.type(part["strength"] * mean_weight(response.weights))

        def on_all_samples(samples: Samples, shape: tuple[int, ...], origin: Estimate) -> Problem:
            problem = shrunk_problem(shape, response, origin, strength, limits.max_sweeps, limits.tol)
            return problem._replace(origin=solve_one(samples, columns.matrix, problem, host).estimate)

        samples, width = self.flat, self.components.shape[1]
        flat = on_host(_constant(shape=(response.outputs * width,), rank=1, columns=columns, response=response))
        problem = on_all_samples(samples, (width,), flat)
        if part["rank"] and plan.ranks:
            model = along(full_rank_tensor(problem.origin.model, self.components, plan), part["rank"])
            samples = self.samples
            problem = on_all_samples(samples, plan.basis_shape, flat._replace(model=model))

        problem = problem._replace(origin=carried_over(problem.origin, response))
        for found in _resampled(samples, columns.matrix, problem, counts, host):
            models = found.model
            if samples is self.flat:
                models = on_host(_exact_models(models, self.components, plan=plan))
            for refit in _each(found, models):
                lifted = self.basis.lift(refit.model)
                yield refit._replace(model=lifted, components=lifted).mixed(part["mixing"], plan.output_mode)

    def decomposed(self, models: Sequence[Model], rank: int | None) -> Iterator[Model]:
        """Averages of the samples' own shape, in components such as the search would have given them."""
        inverse = Basis(tuple(np.linalg.pinv(np.asarray(matrix, float)) for matrix in self.basis.matrices))
        for first in range(0, len(models), _FITS_PER_PASS):
            tensors = np.stack([dense(inverse.lift(model)) for model in models[first : first + _FITS_PER_PASS]])
            filled = np.resize(tensors, (_FITS_PER_PASS, *tensors.shape[1:])).astype(self.components.dtype)
            found = jax.tree.map(np.float64, on_host(_decomposed(*self.sketched, filled, rank=rank)))
            yield from (self.basis.lift(member(found, row)) for row in range(len(tensors)))


def _sum(members: Sequence[Refit]) -> Refit:
    by_mode = zip(*(one.model.factors for one in members), strict=True)
    model = members[0].model._with_factors([np.concatenate(columns, 1) for columns in by_mode])
    return Refit(model, model, np.sum([one.offsets for one in members], 0), all(one.converged for one in members))


def with_parts(
    bench: Workbench,
    response: Response,
    parts: Sequence[Part],
    rank: int,
    settings: Settings,
    counts: np.ndarray,
    limits: Limits,
) -> list[Refit]:
    """An average under learned priors, whose fit has this rank."""
    units = np.atleast_1d(unit_of(response)).astype(float)
    response = response._replace(y=(response.y.T / units).T.astype(response.y.dtype))
    # The members of an average that an earlier release saved may have different priors.
    spaces = {
        priors: _InPriorsBasis(bench, response, priors, settings)
        for priors in {tuple(part["priors"]) for part in parts}
    }
    by_part = [list(spaces[tuple(part["priors"])].refits(response, part, counts, limits)) for part in parts]
    refits = [_sum(members) for members in zip(*by_part, strict=True)]

    leader = max(parts, key=lambda part: part["share"])
    space = spaces[tuple(leader["priors"])]
    keeps_own_factors = len(parts) == 1 and leader["rank"]
    if not keeps_own_factors:
        found = space.decomposed([refit.model for refit in refits], rank if leader["is_cut"] else None)
        refits = [refit._replace(components=model) for refit, model in zip(refits, found, strict=True)]
    return [refit.mixed(np.diag(units), space.plan.output_mode) for refit in refits]
