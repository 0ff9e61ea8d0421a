"""Fits a finished model again under other sample weights."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..solve import Penalty, Response, Stage
from ..solve.driver import run
from ..solve.terms.prior import indices_of
from ..tensor.decomposition import Frame
from ..tensor.models import Model, rank_of
from .family_paths import FamilyValidation
from .final import summed
from .priors.candidates import Coordinates, of_classes, unit_of
from .priors.shrinkage import ShrinkageValidation
from .spaces import Space
from .study import Study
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


def with_parts(
    study: Study, response: Response, parts: Sequence[Mapping[str, Any]], counts: np.ndarray, **limits: Any
) -> Refits:
    """Each member of an average under learned priors, in its basis and at its strength."""
    unit, members = unit_of(response), []
    response = response._replace(y=(response.y / np.float64(unit)).astype(response.y.dtype))
    choices = {tuple(part["priors"]) for part in parts}
    coordinates = {priors: Coordinates.of(study, [indices_of(name) for name in priors]) for priors in choices}
    for part in parts:
        where, setting = coordinates[tuple(part["priors"])], Setting(1, strength=part["strength"])
        target = of_classes(response, part["multinomial"]) if study.has_classes else response
        validation = ShrinkageValidation(where.full, target, None, study.settings, [])
        [(origin, _)] = run(validation.fits(setting, [target], [where.full.driver.constant(1, target)], **limits))
        if part["rank"]:
            validation, setting = validation.varied(space=where.low), setting._replace(rank=part["rank"])
            first = validation.along(
                where.full.tensor(origin.model), setting.rank, where.low.driver.constant(1, target)
            )
            [(origin, _)] = run(validation.fits(setting, [target], [first], **limits))
        members.append((validation, setting, origin))
    spaces, mixings = [validation.space for validation, _, _ in members], [unit * part["mixing"] for part in parts]
    frame = Frame([space.basis for space in spaces])  # type: ignore[misc]
    for batch in _batches(study, response, counts):
        by_member = [
            run(
                validation.fits(
                    setting,
                    [validation.response._replace(weights=drawn.weights) for drawn in batch],
                    [origin] * len(batch),
                    **limits,
                )
            )
            for validation, setting, origin in members
        ]
        for finished in zip(*by_member, strict=True):
            tensors = [space.tensor(found.estimate.model) for space, found in zip(spaces, finished, strict=True)]
            yield (
                frame.model(summed(spaces, tensors, mixings, frame)),
                all(found.estimate.converged for found in finished),
            )
