"""Fits a finished model again under other sample weights."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..solve import Estimate, Penalty, Response, Stage
from ..solve.driver import run
from ..solve.losses import LikelihoodOrSquares
from ..solve.terms.prior import indices_of
from ..tensor.compiling import map_fits, on_cores, quick_jit
from ..tensor.decomposition import exact_model
from ..tensor.devices import on_host
from ..tensor.models import Model, rank_of
from ..tensor.outputs import with_mixed_outputs
from ..tensor.shapes import Batch, Matrix
from .family_paths import FamilyValidation
from .origins import along, full_rank_tensor
from .plan import Plan
from .priors.coordinates import principal_components
from .spaces import Space
from .study import Study
from .table import fit_rows
from .task import mean_weight, unit_of
from .validation import Setting

_FITS_PER_PASS = 16

# Each resample's joint model, and whether it converged.
Refits = Iterator[tuple[Model, bool]]


def _batches(study: Study, response: Response, counts: np.ndarray) -> Iterator[list[Response]]:
    for first in range(0, len(counts), 4 * _FITS_PER_PASS):
        study.driver.hooks.stage = Stage("resampling", first / len(counts))
        yield [
            response._replace(weights=drawn * response.weights) for drawn in counts[first : first + 4 * _FITS_PER_PASS]
        ]


def with_penalties(
    study: Study, response: Response, model: Model, penalties: Sequence[Penalty], counts: np.ndarray, **limits: Any
) -> Refits:
    """On from the model, under its penalties."""
    driver, setting = (
        dataclasses.replace(study.driver, width=_FITS_PER_PASS),
        Setting(rank_of(model), penalties=penalties),
    )
    validation = FamilyValidation(
        Space(driver), response, None, study.settings._replace(penalties=tuple(penalties)), []
    )
    origin = driver.constant(setting.rank, response)
    origin = origin._replace(model=origin.model._with_blocks([block.astype(driver.dtype) for block in model._blocks]))
    for batch in _batches(study, response, counts):
        for estimate, _ in run(validation.fits(setting, batch, [origin] * len(batch), **limits)):
            yield estimate.model, bool(estimate.converged)


_fit_rows = quick_jit(fit_rows)
_components = quick_jit(principal_components)


@functools.partial(quick_jit, static_argnames="plan")
def _exact_models(vectors: Model, components: Matrix, plan: Plan) -> Model:
    return map_fits(lambda vector: exact_model(full_rank_tensor(vector, components, plan)), vectors)


def _of_part(study: Study, response: Response, part: Mapping[str, Any], counts: np.ndarray, **limits: Any) -> Refits:
    """One member of an average, in its basis and at its strength."""
    driver, plan = study.driver, study.plan
    basis = study.basis([indices_of(name) for name in part["priors"]])[0]
    samples = on_host(basis.project(driver.samples, on_host(study.sketch.centre)))
    components = on_host(_components(samples, response.weights))
    if study.has_classes:
        response = response._replace(loss=LikelihoodOrSquares(response.loss, np.bool_(part["multinomial"])))  # type: ignore[arg-type]
    strength = driver.dtype.type(part["strength"] * mean_weight(response.weights))

    def fitted(space: Batch, origin: Estimate, counts: np.ndarray) -> Estimate:
        """A fit for each row of counts. Idle rows fill them up, so that all calls share a program."""
        is_used = np.arange(_FITS_PER_PASS) < len(counts)
        rows = np.resize(counts * response.weights, (_FITS_PER_PASS, len(space))).astype(driver.dtype)
        origins = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(rows), *np.shape(leaf))), origin)
        sweeps = (is_used * min(limits["max_sweeps"], np.iinfo(np.int32).max)).astype(np.int32)
        tol = driver.dtype.type(limits["tol"])
        return on_host(_fit_rows(space, driver.columns.matrix, response, rows, origins, strength, sweeps, tol)[0])

    def on_all_samples(space: Batch, origin: Estimate) -> Estimate:
        return jax.tree.map(lambda leaf: leaf[0], fitted(space, origin, np.ones((1, len(space)))))

    space = samples.reshape(len(samples), -1) @ components
    constant = driver.on(space).constant(1, response)
    origin = on_all_samples(space, constant)
    if part["rank"] and plan.ranks:
        model = along(full_rank_tensor(origin.model, components, plan), part["rank"])
        space = samples
        origin = on_all_samples(space, constant._replace(model=model))

    batches = [counts[first : first + _FITS_PER_PASS] for first in range(0, len(counts), _FITS_PER_PASS)]
    for index, found in enumerate(on_cores(functools.partial(fitted, space, origin), batches)):
        driver.hooks.stage = Stage("resampling", index / len(batches))
        driver.hooks.tell()
        models = found.model if space is samples else on_host(_exact_models(found.model, components, plan=plan))
        for row in range(len(batches[index])):
            model = basis.lift(jax.tree.map(lambda leaf, row=row: leaf[row].astype(float), models))
            yield with_mixed_outputs(model, part["mixing"], plan.output_mode), bool(found.converged[row])


def with_parts(
    study: Study, response: Response, parts: Sequence[Mapping[str, Any]], counts: np.ndarray, **limits: Any
) -> Refits:
    """An average under learned priors, as the sum of its members' components."""
    units = np.atleast_1d(unit_of(response)).astype(float)
    response = response._replace(y=(response.y.T / units).T.astype(response.y.dtype))
    by_part = [list(_of_part(study, response, part, counts, **limits)) for part in parts]
    for members in zip(*by_part, strict=True):
        models, converged = zip(*members, strict=True)
        factors = [np.concatenate(columns, 1) for columns in zip(*(model.factors for model in models), strict=True)]
        model = with_mixed_outputs(models[0]._with_factors(factors), np.diag(units), study.plan.output_mode)
        yield model, all(converged)
