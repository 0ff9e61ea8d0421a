"""The report's HTML. `page.html` lays out what is gathered here, and escapes all text."""

import base64
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import jinja2
import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from sklearn.base import is_classifier

from .. import plots
from ..estimators.mode_scales import mode_scales
from ..estimators.runtime.progress import counting_bar
from ..estimators.saving.rows import held_out
from ..evaluation.scores import Score, label_texts
from ..plots.masks import draw_mask
from ..plots.predictions import MOST_CLASSES, draw_bins, draw_confusion
from .outputs import Section, sections
from .record import Record, model_text, penalty_text, shape_text

# With text left as text, the browser finds a font for any script.
_STYLE: list[Any] = ["default", {"svg.fonttype": "none", "svg.hashsalt": "nsktr"}]
# The limit at a level of 0.9 is the ninth of nine errors.
_FEWEST_FOR_SETS = 9


def _svg_uri(draw: Callable[..., Any]) -> str:
    svg = io.BytesIO()
    with matplotlib.style.context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(4.6, 3.4), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _overview(estimator: Any, record: Record) -> Iterator[tuple[str, object]]:
    yield "Model", model_text(estimator)
    yield "Predicts", ", ".join(record.targets)
    count = "" if record.summary is None else f"{record.summary['count']} "
    yield "Data", f"{count}{'patches' if record.scene_size else 'samples'} of {shape_text(estimator.models_[0].shape)}"
    yield "Axes", ", ".join(scale.title for scale in mode_scales(estimator))
    yield "Converged", "yes" if estimator.converged_ else "no"
    if record.seconds is not None:
        yield "Time", f"{record.seconds:.1f} s"


def _score_tables(record: Record) -> Iterator[tuple[Sequence[str], Iterable[Sequence[str]]]]:
    """A header for each target, and a row for the model, each peer and the guess."""
    for target in record.targets:
        own = [place for place, ours in enumerate(record.scores) if ours.target == target]
        ours = [record.scores[place] for place in own]
        header = [target, *(title for one in ours for title in (one.metric, *one.details))]
        models = {"Model": record.scores} | record.peers
        rows = [
            [name, *(cell for place in own for cell in _cells(scores[place], record.scores[place]))]
            for name, scores in models.items()
        ]
        guess = [cell for one in ours for cell in (one.formatted(one.baseline), *[""] * len(one.details))]
        yield header, [*rows, ["Guess", *guess]]


def _cells(score: Score, like: Score) -> list[str]:
    details = [f"{score.details[name]:.3g}" if name in score.details else "" for name in like.details]
    return [like.formatted(score.value), *details]


def _masks(record: Record) -> Iterator[tuple[str, Callable[..., Any]]]:
    for inside, brightness in itertools.zip_longest(record.masks, record.pictures):
        yield f"The object is {100 * inside.mean():.0f} % of this cube.", partial(draw_mask, inside, brightness)


def _by_class(estimator: Any, summary: Any) -> Iterator[tuple[object, ...]]:
    classes, confusion = estimator.classes_, summary["confusion"]
    totals = zip(label_texts(classes), confusion.diagonal(), confusion.sum(1), confusion.sum(0), strict=True)
    for text, found, members, claims in totals:
        if members:
            yield text, members, *(f"{100 * found / total:.1f} %" if total else "–" for total in (members, claims))


def _held_out_numbers(estimator: Any, record: Record, bins: list[dict]) -> Iterator[tuple[str, Callable[..., Any]]]:
    """A point for each sample if the model has kept its rows, and otherwise counts in bins."""
    if record.observed is None:
        for name, binned in zip(record.targets, bins, strict=True):
            yield f"Held-out predictions of {name}, in bins.", partial(draw_bins, **binned, name=name)
        return
    kept, predicted = held_out(estimator)
    columns = (values.reshape(len(kept), -1).T for values in (record.observed[kept], predicted))
    for name, y, guess in zip(record.targets, *columns, strict=True):
        yield f"Held-out predictions of {name}.", partial(plots.plot_predictions, y, guess, name=name)


def _held_out(estimator: Any, record: Record) -> Iterator[tuple[str, Callable[..., Any]]]:
    summary = record.summary or {}
    if "confusion" in summary and len(estimator.classes_) <= MOST_CLASSES:
        yield "Held-out samples, by class.", partial(draw_confusion, estimator.classes_, summary["confusion"])
    if "bins" in summary:
        yield from _held_out_numbers(estimator, record, summary["bins"])


def _map(estimator: Any, record: Record) -> Callable[..., Any] | None:
    if record.map is None:
        return None
    classes = getattr(estimator, "classes_", None)
    name = f"predicted {record.targets[0]}"
    return partial(plots.plot_map, record.map, classes, name=name, size=record.scene_size, legend=record.legend)


def _sections(estimator: Any, record: Record) -> Iterator[Section]:
    found = sections(estimator, record)
    with counting_bar("drawing") as bar:
        for done, section in enumerate(found, 1):
            yield section
            bar(done, len(found))


def _in_every_set(estimator: Any) -> list[str]:
    """The classes that have too few held-out samples to be left out of a set at the usual level."""
    if not is_classifier(estimator) or estimator._errors is None:
        return []
    counts = (~np.isnan(estimator._errors)).sum(0)
    return label_texts(estimator.classes_)[counts < _FEWEST_FOR_SETS].tolist()


def _preparation(estimator: Any) -> Iterator[tuple[str, object]]:
    if getattr(estimator, "preparation_", None) is None:
        return
    steps = estimator.preparation_.recipe_
    yield "cube shape", shape_text(steps.layout.shape if steps.pool is None else ("any", "any", steps.layout.shape[-1]))
    if steps.stored is not None:
        yield "values", "as stored" if steps.stored else steps.layout.unit or steps.calibration or "physical"
    if steps.left_out:
        yield "left out", f"{steps.gaps.sum()} entries that every sample lacks"
    if steps.bands is not None:
        runs = np.split(np.array(steps.bands) + 1, np.flatnonzero(np.diff(steps.bands) != 1) + 1)
        yield "bands", ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    for scale in mode_scales(estimator):
        if not scale.is_counted:
            yield scale.title, f"{scale.positions.min():g} to {scale.positions.max():g}"
    named = {
        "variable": steps.variable,
        "fill": steps.fill,
        "mask": steps.mask,
        "preprocess": steps.preprocess,
        "pool": steps.pool and shape_text(steps.pool),
        "size": steps.size and shape_text(steps.size),
    }
    yield from ((name, value) for name, value in named.items() if value is not None)
    yield "resample", f"{steps.resample:g}"
    yield "standardize", steps.mean is not None


def _parameters(estimator: Any) -> Iterator[tuple[str, object]]:
    parameters = estimator.get_params(deep=False)
    penalties = estimator.penalty if isinstance(estimator.penalty, list | tuple) else [estimator.penalty]
    parameters["penalty"] = ", ".join(
        penalty if isinstance(penalty, str) else penalty_text(penalty) for penalty in penalties
    )
    if isinstance(estimator.cv, list | tuple):
        parameters["cv"] = f"{len(estimator.cv)} given splits"
    if parameters.get("loss") != "quantile":
        parameters.pop("quantile", None)
    unrelated = ("verbose", "checkpoint", "memory", "devices")
    return ((name, value) for name, value in parameters.items() if value is not None and name not in unrelated)


def render(estimator: Any, title: str) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["svg_uri"] = _svg_uri
    record = Record.of(estimator)
    # The generators run only where the template shows their part.
    return environment.get_template("page.html").render(
        title=title,
        record=record,
        overview=_overview(estimator, record),
        draw_map=_map(estimator, record),
        masks=_masks(record),
        score_tables=_score_tables(record),
        by_class=_by_class(estimator, record.summary),
        held_out=_held_out(estimator, record),
        in_every_set=_in_every_set(estimator),
        has_loadings=estimator.loadings_ is not None,
        sections=_sections(estimator, record),
        settings=[*record.settings.items(), *_preparation(estimator), *_parameters(estimator)],
    )
