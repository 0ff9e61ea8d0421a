"""The report's sections on the model itself: what its outputs share, and then what each has of its own."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier

from .. import plots
from ..estimators.components.loadings import by_mode
from ..estimators.mode_scales import mode_scales
from ..plots.components import draw_factors
from ..tensor.outputs import longest_mode
from .record import Record, output_facts, penalty_words

# A caption, and what draws its figure on the axes `ax`.
Drawing = tuple[str, Callable[..., Any]]
Fact = tuple[str, str]

_MOST_MAPS = 3
# Below this share, a loading is too far from an outer product for its curves to tell all of it.
_WHOLE_ENOUGH = 0.9


class Section(NamedTuple):
    title: str
    facts: list[Fact]
    warnings: list[str]
    drawings: list[Drawing]


def _modes(estimator: Any) -> dict[int, str]:
    """The names of those that have something to show, unlike the one band of a grey image."""
    return {mode: scale.name for mode, scale in enumerate(mode_scales(estimator)) if len(scale.positions) > 1}


def _facts(estimator: Any, output: int) -> list[Fact]:
    facts = [(title, text) for title, text in output_facts(estimator, output).items() if title != "Penalty"]
    penalties = estimator._penalties_of(output)
    return facts + [(f"By {name}", penalty_words(penalties[mode])) for mode, name in _modes(estimator).items()]


def _numbers(estimator: Any, record: Record, output: int) -> list[Fact]:
    slopes = np.atleast_2d(estimator.covariate_coef_)[output]
    numbers = [("Intercept", np.atleast_1d(estimator.intercept_)[output])]
    numbers += [(f"Coefficient of {name}", slope) for name, slope in zip(record.covariate_names, slopes, strict=True)]
    return [(name, f"{value:.5g}") for name, value in numbers]


def _factor(estimator: Any, mode: int, outputs: Sequence[int]) -> Drawing:
    caption = f"Weights by {_modes(estimator)[mode]}."
    if estimator.loadings_ is not None:
        caption = f"Weights and {'loading' if len(outputs) == 1 else 'loadings'} by {_modes(estimator)[mode]}."
        share = by_mode(estimator.loadings_.reshape(-1, *estimator.models_[0].shape)[outputs[0]]).share
        if len(outputs) == 1 and share < _WHOLE_ENOUGH:
            caption += f" The modes' curves together hold {100 * share:.0f} % of the loading."
    return caption, partial(draw_factors, estimator, mode, outputs)


def _effects(estimator: Any, modes: Sequence[int], output: int) -> Iterator[Drawing]:
    for mode in modes if estimator._spreads is not None else ():
        caption = f"The effect by {_modes(estimator)[mode]}: the weights times the samples' spread."
        yield caption, partial(plots.plot_factors, estimator, mode, output=output, effects=True)


def _maps(estimator: Any, output: int) -> list[Drawing]:
    """Those along the longest mode come first."""
    names, longest = _modes(estimator), longest_mode(estimator.models_[0].shape)
    pairs = sorted(itertools.combinations(names, 2), key=lambda pair: longest not in pair)
    draw = partial(plots.plot_coefficients, estimator, output=output)
    if len(estimator.models_[0].shape) == 1 and estimator.rank_ != 1:
        return [("Coefficients.", draw)]
    return [
        (f"Coefficients by {names[down]} and {names[across]}.", partial(draw, (down, across))) for down, across in pairs
    ]


def _metric(estimator: Any, output: int) -> Iterator[Drawing]:
    for mode, name in _modes(estimator).items() if estimator._nonlinear_of(output) is not None else ():
        yield f"What the nonlinear part weighs, by {name}.", partial(plots.plot_metric, estimator, mode, output=output)


def _search(estimator: Any, output: int) -> Iterator[Drawing]:
    if output in estimator.cv_results_.get("output", ()):
        yield "The candidates that were tried.", partial(plots.plot_tuning, estimator, output=output)
    yield "Convergence.", partial(plots.plot_convergence, estimator, output=output)


def _whole(estimator: Any, record: Record, output: int) -> Section:
    """Of an output that shares nothing."""
    modes = list(_modes(estimator))
    drawings = [
        *(_factor(estimator, mode, [output]) for mode in modes),
        *_effects(estimator, modes, output),
        *_metric(estimator, output),
        *_maps(estimator, output)[:_MOST_MAPS],
        *_search(estimator, output),
    ]
    facts = _facts(estimator, output) + _numbers(estimator, record, output)
    return Section(
        f"The model for {record.output_names(estimator)[output]}", facts, estimator._cautions(output), drawings
    )


def _of_joint_model(estimator: Any, record: Record) -> Iterator[Section]:
    outputs, has_classes = range(len(estimator.models_)), is_classifier(estimator)
    longest = longest_mode(estimator.models_[0].shape)
    shared = [mode for mode in _modes(estimator) if mode != longest]
    own = [mode for mode in _modes(estimator) if mode == longest]

    facts = [_facts(estimator, output) for output in outputs]
    common = [fact for fact in facts[0] if all(fact in others for others in facts)]
    drawings = [
        *(_factor(estimator, mode, outputs) for mode in shared),
        *(_metric(estimator, 0) if has_classes else ()),
        *_search(estimator, 0),
    ]
    yield Section(f"What all {'classes' if has_classes else 'targets'} share", common, estimator._cautions(0), drawings)

    for output, name in zip(outputs, record.output_names(estimator), strict=True):
        drawings = [
            *(_factor(estimator, mode, [output]) for mode in own),
            *_effects(estimator, own, output),
            *_maps(estimator, output)[:1],
            *(() if has_classes else _metric(estimator, output)),
        ]
        its_own = [fact for fact in facts[output] if fact not in common]
        yield Section(f"The model for {name}", its_own + _numbers(estimator, record, output), [], drawings)


def sections(estimator: Any, record: Record) -> list[Section]:
    if estimator._joint:
        return list(_of_joint_model(estimator, record))
    return [_whole(estimator, record, output) for output in range(len(estimator.models_))]
