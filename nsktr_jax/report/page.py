"""The report's HTML. Text gets into it only through `escape`."""

import base64
import io
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from .. import plots
from ..estimators.mode_scales import mode_scales
from ..estimators.runtime.progress import counting_bar
from ..estimators.saving.rows import held_out
from ..evaluation.scores import Score, label_texts
from .record import Record, model_text, output_facts, penalties_of, penalty_text, penalty_words, shape_text

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128;
  max-width: 76rem; margin: 2rem auto; padding: 0 1rem }
h1, h2, p, td, figcaption { overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d0d7de }
table { border-collapse: collapse; margin: 0.8rem 0 }
.scores { overflow-x: auto }
.scores td { overflow-wrap: normal }
th, td { text-align: left; vertical-align: top; padding: 0.15rem 1.6rem 0.15rem 0 }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0; break-inside: avoid }
figcaption, p { color: #57606a; font-size: 0.9rem }
img { width: 100% }
@media (max-width: 30rem) { th, td { padding-right: 0.7rem; font-size: 0.9rem } }
</style>"""
# With text left as text, the browser finds a font for any script.
_STYLE: list[Any] = ["default", {"svg.fonttype": "none", "svg.hashsalt": "nsktr"}]
_MOST_MAPS = 3


def _element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def _facts(facts: Iterable[tuple[str, object]]) -> str:
    rows = (f"<tr>{_element('th', name)}{_element('td', value)}</tr>" for name, value in facts)
    return f"<table>{''.join(rows)}</table>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [
        [_element("th", cell) for cell in header],
        *([_element("td", cell) for cell in row] for row in rows),
    ]
    return '<div class="scores"><table>' + "".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table></div>"


def _figure(caption: str, draw: Callable[..., Any]) -> str:
    with matplotlib.style.context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure = Figure(figsize=(4.6, 3.4), layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(svg := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return f'<figure><img src="{source}" alt="{escape(caption)}">{_element("figcaption", caption)}</figure>'


def _figures(drawings: Iterable[tuple[str, Callable[..., Any]]]) -> str:
    return '<div class="figures">' + "\n".join(itertools.starmap(_figure, drawings)) + "</div>"


def _overview(estimator: Any, record: Record) -> Iterator[tuple[str, object]]:
    yield "Model", model_text(estimator)
    yield "Predicts", ", ".join(record.targets)
    count = "" if record.summary is None else f"{record.summary['count']} "
    yield "Data", f"{count}{'patches' if record.scene_size else 'samples'} of {shape_text(estimator.models_[0].shape)}"
    yield "Axes", ", ".join(scale.title for scale in mode_scales(estimator))
    yield "Converged", "yes" if estimator.converged_ else "no"
    if record.seconds is not None:
        yield "Time", f"{record.seconds:.1f} s"


def _score_rows(ours: Score, peers: Sequence[Score]) -> Iterator[tuple[str, ...]]:
    yield ours.metric, *(ours.formatted(value) for value in (ours.value, *(one.value for one in peers), ours.baseline))
    for name in ours.details:
        yield name, *(f"{one.details[name]:.3g}" if name in one.details else "" for one in (ours, *peers)), ""


def _by_class(classes: np.ndarray, confusion: np.ndarray) -> Iterator[tuple[object, ...]]:
    totals = zip(label_texts(classes), confusion.diagonal(), confusion.sum(1), confusion.sum(0), strict=True)
    for text, found, members, claims in totals:
        if members:
            yield text, members, *(f"{100 * found / total:.1f} %" if total else "–" for total in (members, claims))


def _held_out_numbers(estimator: Any, record: Record, bins: list[dict]) -> Iterator[tuple[str, Callable[..., Any]]]:
    """A point for each sample if the model has kept its rows, and otherwise counts in bins."""
    if record.observed is None:
        for name, binned in zip(record.targets, bins, strict=True):
            yield f"Held-out predictions of {name}, in bins.", partial(plots.draw_bins, **binned, name=name)
        return
    kept, predicted = held_out(estimator)
    columns = (values.reshape(len(kept), -1).T for values in (record.observed[kept], predicted))
    for name, y, guess in zip(record.targets, *columns, strict=True):
        yield f"Held-out predictions of {name}.", partial(plots.plot_predictions, y, guess, name=name)


def _map(estimator: Any, record: Record) -> Iterator[str]:
    if record.map is not None:
        draw = partial(
            plots.plot_map,
            record.map,
            getattr(estimator, "classes_", None),
            name=record.targets[0],
            size=record.scene_size,
            legend=record.legend,
        )
        yield _element("h2", "Map")
        yield _figures([("The training scene, as the model sees it. Labelled pixels were trained on.", draw)])


def _scores(estimator: Any, record: Record) -> Iterator[str]:
    yield _element("h2", "Held-out scores")
    if not record.scores or record.summary is None:
        yield _element("p", "This model holds no scores. They are stored when nsktr fit cross-validates.")
        return
    pairs = list(zip(record.scores, *record.peers.values(), strict=True))
    for target in record.targets:
        rows = (row for ours, *peers in pairs if ours.target == target for row in _score_rows(ours, peers))
        yield _table((target, "Model", *record.peers, "Guess"), rows)
    yield _element("p", f"The guess is always {' or '.join(dict.fromkeys(score.guess for score in record.scores))}.")
    if record.peers:
        yield _element(
            "p",
            f"The peers, {', '.join(record.peers)}, take the flattened samples, and were tuned on the same folds.",
        )
    yield _element("p", f"The scores are {record.validation}.")
    if "confusion" in record.summary:
        classes, confusion = estimator.classes_, record.summary["confusion"]
        yield _table(("Class", "Samples", "Accuracy", "Precision"), _by_class(classes, confusion))
        yield _element(
            "p",
            "Accuracy is the share of a class that was found. Precision is the share of its predictions that hold.",
        )
        yield _figures([("Held-out samples, by class.", partial(plots.draw_confusion, classes, confusion))])
    if "bins" in record.summary:
        yield _figures(_held_out_numbers(estimator, record, record.summary["bins"]))


def _drawings(estimator: Any, output: int) -> Iterator[tuple[str, Callable[..., Any]]]:
    def of(plot: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
        return partial(plot, estimator, *arguments, output=output)

    shape = estimator.models_[output].shape
    # A mode of length 1, such as the band of a grey image, has nothing to show.
    modes = [mode for mode, length in enumerate(shape) if length > 1]
    names = [scale.name for scale in mode_scales(estimator)]
    for mode in modes if len(shape) > 1 else ():
        yield f"The factor by {names[mode]}.", of(plots.plot_factors, mode)
    for mode in modes if estimator._spreads is not None else ():
        caption = f"The effect by {names[mode]}: the factor times the samples' spread."
        yield caption, partial(of(plots.plot_factors, mode), effects=True)
    for mode in modes if estimator._nonlinear_of(output) is not None else ():
        yield f"What the nonlinear part weighs, by {names[mode]}.", of(plots.plot_metric, mode)
    for pair in list(itertools.combinations(modes, 2))[:_MOST_MAPS]:
        yield f"Coefficients by {names[pair[0]]} and {names[pair[1]]}.", of(plots.plot_coefficients, pair)
    if len(shape) == 1:
        yield "Coefficients.", of(plots.plot_coefficients)
    if output in estimator.cv_results_.get("output", ()):
        yield "The candidates that were tried.", of(plots.plot_tuning)
    yield "Convergence.", of(plots.plot_convergence)


def _output(estimator: Any, record: Record, output: int) -> Iterator[str]:
    yield _element("h2", f"The model for {record.output_names(estimator)[output]}")
    modes = zip(mode_scales(estimator), penalties_of(estimator, output), strict=True)
    assumed = [(f"By {scale.name}", penalty_words(penalty)) for scale, penalty in modes if len(scale.positions) > 1]
    slopes = np.atleast_2d(estimator.covariate_coef_)[output]
    numbers = [("Intercept", np.atleast_1d(estimator.intercept_)[output])]
    numbers += [(f"Coefficient of {name}", slope) for name, slope in zip(record.covariate_names, slopes, strict=True)]
    facts = output_facts(estimator, output).items()
    shown = [(title, text) for title, text in facts if title != "Penalty"]
    yield _facts([*shown, *assumed, *((name, f"{value:.5g}") for name, value in numbers)])
    yield _figures(_drawings(estimator, output))


def _preparation(estimator: Any) -> Iterator[tuple[str, object]]:
    if getattr(estimator, "preparation_", None) is None:
        return
    steps = estimator.preparation_.recipe_
    yield "cube shape", shape_text(steps.layout.shape)
    if steps.stored is not None:
        yield "values", "as stored" if steps.stored else steps.layout.unit or steps.calibration or "physical"
    if steps.left_out:
        yield "left out", f"{steps.gaps.sum()} entries that every sample lacks"
    if steps.bands is not None:
        runs = np.split(np.array(steps.bands) + 1, np.flatnonzero(np.diff(steps.bands) != 1) + 1)
        yield "bands", ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    for scale in mode_scales(estimator):
        if scale.positions.dtype.kind == "f":
            yield scale.title, f"{scale.positions.min():g} to {scale.positions.max():g}"
    named = {
        "variable": steps.variable,
        "fill": steps.fill,
        "preprocess": steps.preprocess,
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
    record, outputs = Record.of(estimator), len(estimator.models_)
    parts = [_HEAD, _element("title", title), _element("h1", title), _facts(_overview(estimator, record))]
    parts += [*_map(estimator, record), *_scores(estimator, record)]
    with counting_bar("drawing") as bar:
        for output in range(outputs):
            parts += _output(estimator, record, output)
            bar(output + 1, outputs)
    settings = (*record.settings.items(), *_preparation(estimator), *_parameters(estimator))
    return "\n".join([*parts, _element("h2", "Settings"), _facts(settings), "</html>\n"])
