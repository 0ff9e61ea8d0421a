"""A model's numbers as CSV files: its coefficients, factors and loadings, and its held-out predictions."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..data.cube.axes import Axis
from ..data.prepare.coefficients import on_raw_values, output_axes, raw_axes
from ..data.prepare.recipe import Recipe
from ..estimators.components.loadings import by_mode
from ..estimators.mode_scales import mode_scales, recipe_of
from ..estimators.saving.rows import held_out
from ..report.record import Record
from .outputs import check_output, write_csv
from .predictions import target_columns, write_columns

_FILES = ("coefficients.csv", "factors.csv", "core.csv", "loadings.csv", "mode_loadings.csv", "held_out.csv")


def check_folder(folder: Path | None, inputs: Iterable[Path | None]) -> None:
    """Make the folder, and refuse it if a table could not be written there."""
    if folder is None:
        return
    folder.mkdir(exist_ok=True)
    inputs = list(inputs)
    for name in _FILES:
        check_output(folder / name, inputs)


def write_model(folder: Path, estimator: Any, record: Record) -> None:
    recipe = recipe_of(estimator)
    positions = _positions(output_axes(recipe), record)
    modes = [scale.title for scale in mode_scales(estimator)]
    outputs = dict(zip(record.output_names(estimator), estimator.models_, strict=True))
    header = ["output", "term", *modes, "coefficient", "applies_to"]
    write_csv(folder / "coefficients.csv", header, _coefficients(estimator, record, recipe))
    header = ["output", "mode", "position", "component", "value"]
    write_csv(folder / "factors.csv", header, _factors(outputs, modes, positions))
    if hasattr(estimator, "core_"):
        header = ["output", *(f"component of {mode}" for mode in modes), "value"]
        write_csv(folder / "core.csv", header, _cores(outputs))
    else:
        (folder / "core.csv").unlink(missing_ok=True)  # an earlier model's would be taken for this one's
    if estimator.loadings_ is None:
        (folder / "loadings.csv").unlink(missing_ok=True)
        (folder / "mode_loadings.csv").unlink(missing_ok=True)
        return
    loadings = dict(zip(outputs, estimator.loadings_.reshape(-1, *recipe.output_shape), strict=True))
    write_csv(folder / "loadings.csv", ["output", *modes, "loading"], _loadings(loadings, positions))
    header = ["output", "mode", "position", "loading"]
    write_csv(folder / "mode_loadings.csv", header, _mode_loadings(loadings, modes, positions))


def write_held_out(folder: Path, estimator: Any, record: Record, ids: list[str]) -> None:
    if estimator.cv_decision_ is None or record.observed is None:
        (folder / "held_out.csv").unlink(missing_ok=True)
        return
    rows, predicted = held_out(estimator)
    columns = target_columns(estimator, record, "prediction", predicted)
    columns += target_columns(estimator, record, "observed", record.observed[rows])
    write_columns(folder / "held_out.csv", [ids[row] for row in rows], columns)


def _positions(axes: Sequence[Axis], record: Record) -> list[Sequence[str]]:
    positions: list[Sequence[str]] = [
        [f"{place:.10g}" for place in axis.coordinates] if axis.coordinates else axis.labels or () for axis in axes
    ]
    if record.scene_size is not None:  # a patch's pixels count from its centre
        positions[:2] = [[str(place - len(side) // 2) for place in range(len(side))] for side in positions[:2]]
    return positions


def _coefficients(estimator: Any, record: Record, recipe: Recipe) -> Iterator[tuple]:
    """Each output's η is the intercept, plus each other coefficient times its entry of X or its covariate."""
    count = len(estimator.models_)
    tensors = np.reshape(estimator.coef_, (count, *recipe.output_shape))
    blank = [""] * len(recipe.output_shape)
    for output, (name, coef) in enumerate(zip(record.output_names(estimator), tensors, strict=True)):
        if raw := on_raw_values(recipe, coef):
            coef, shift = raw
            axes, scope = raw_axes(recipe), "raw values" if recipe.pool is None else "each cell's mean of raw values"
        else:
            shift = 0.0
            axes, scope = output_axes(recipe), f"prepared values ({recipe.preprocess}), not raw ones"
        if estimator._nonlinear_of(output) is not None:
            scope += ", without the model's nonlinear part"
        yield name, "intercept", *blank, np.atleast_1d(estimator.intercept_)[output] + shift, ""
        slopes = np.atleast_2d(estimator.covariate_coef_)[output].tolist()
        for covariate, slope in zip(record.covariate_names, slopes, strict=True):
            yield name, covariate, *blank, slope, "the covariate"
        for place, value in zip(itertools.product(*_positions(axes, record)), coef.ravel().tolist(), strict=True):
            yield name, "X", *place, value, scope


def _factors(outputs: dict[str, Any], modes: list[str], positions: list[Sequence[str]]) -> Iterator[tuple]:
    for name, model in outputs.items():
        for mode, places, factor in zip(modes, positions, model.factors, strict=True):
            for (component, index), value in np.ndenumerate(np.transpose(factor)):
                yield name, mode, places[index], component + 1, float(value)


def _loadings(loadings: dict[str, np.ndarray], positions: list[Sequence[str]]) -> Iterator[tuple]:
    for name, loading in loadings.items():
        for place, value in zip(itertools.product(*positions), loading.ravel().tolist(), strict=True):
            yield name, *place, value


def _mode_loadings(
    loadings: dict[str, np.ndarray], modes: list[str], positions: list[Sequence[str]]
) -> Iterator[tuple]:
    for name, loading in loadings.items():
        for mode, places, curve in zip(modes, positions, by_mode(loading).curves, strict=True):
            for place, value in zip(places, curve.tolist(), strict=True):
                yield name, mode, place, value


def _cores(outputs: dict[str, Any]) -> Iterator[tuple]:
    for name, model in outputs.items():
        for components, value in np.ndenumerate(model.core):
            yield name, *(component + 1 for component in components), float(value)
