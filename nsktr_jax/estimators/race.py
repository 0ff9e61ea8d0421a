"""Decides which searches run. The learned priors are cheap and go first; the ADMM families run if they may win."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy.special import log_expit

from ..data.chunks import in_chunks
from ..solve import Loss, Stage
from ..solve.losses import Logistic, Squared
from ..tensor.compiling import one_lapack_thread
from ..tensor.models import with_rank
from ..tune.folds import Folds, beats
from ..tune.learned import priors, search
from ..tune.learned.sketch import Chunks, Sketch, sketched
from ..tune.learned.task import Task
from ..tune.selection import Fitted
from ..tune.validation import Settings
from . import attributes
from .inputs import Data
from .rank import with_pilot
from .training import Resources, fit_outputs

# Its priors were chosen on the folds that score it, so the learned search must win by this many standard errors.
_LEARNED_MARGIN = 1.0
# Beyond this rank, the learned search's systems outgrow those of ADMM, which can factor on the samples' side.
_HIGHEST_RANK = 16
# From this many samples, or this many numbers in X, threads save more than they cost.
_THREADED = 400, 2**19


class Target(NamedTuple):
    """A task, which outputs it stands for, and the number that its Y was divided by."""

    task: Task
    outputs: list[int]
    unit: float


def chunks_of(X: Any, memory: int | None = None) -> Chunks:
    return lambda: in_chunks(np.asarray(X) if isinstance(X, Array) else X, memory)


def _standardised(covariates: np.ndarray, intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """What to take from the covariates, and what to divide them by."""
    mean = (covariates[0] + (covariates - covariates[0]).mean(0)) * intercept
    spread = abs(covariates - mean).max(0)
    return mean, np.where(spread > 0, spread, 1)


def targets_of(data: Data, folds: Any, intercept: bool, seed: int, hooks: dict[str, Any]) -> Iterator[Target]:
    """All the classes together, or each target by itself. `data.responses` are centred."""
    mean, spread = _standardised(data.covariates, intercept)
    columns = np.concatenate([np.ones((len(data.weights), int(intercept))), (data.covariates - mean) / spread], 1)
    threaded = data.X.shape[0] >= _THREADED[0] or math.prod(data.X.shape) >= _THREADED[1]
    shared = data.weights / data.weights[data.weights > 0].mean(), columns, intercept, folds, seed, threaded
    hooks = hooks | {"report": lambda *stage, report=hooks["report"]: report(Stage(*stage))}
    if data.classes is not None:
        yield Target(Task(1.0 * (data.responses > 0), True, *shared, **hooks), [*range(data.responses.shape[1])], 1.0)
        return
    for output, y in enumerate(data.responses.T):
        unit = float(np.average(y**2, weights=data.weights)) ** 0.5 or 1.0
        yield Target(Task(y[:, None] / unit, False, *shared, **hooks), [output], unit)


def _outputs(found: search.Learned, data: Data, sketch: Sketch, intercept: bool, settings: Settings) -> list[Fitted]:
    mean, spread = _standardised(data.covariates, intercept)
    outputs = []
    for model, offsets, eta in zip(found.models, found.offsets.T, found.eta.T, strict=True):
        slopes = offsets[int(intercept) :] / spread
        model = with_rank(model, settings.ranks[0]) if len(settings.ranks) == 1 else model  # type: ignore[assignment]
        model = dataclasses.replace(
            model, intercept=offsets[: int(intercept)].sum(), covariate_coef=slopes if len(slopes) else None
        )
        given = attributes.in_given_units(model, mean, sketch.mean if intercept else None)
        outputs.append(
            Fitted(given, found.penalties, found.history, found.converged, None, eta, found.rows, found.parts)
        )
    return outputs


def _losses(target: Target, outputs: list[Fitted]) -> np.ndarray:
    eta = np.nan_to_num(np.stack([own.held_out for own in outputs], 1)) / target.unit  # type: ignore[misc]
    against_the_rest = len(outputs) > 1 and not outputs[0].parts
    return target.task.losses(log_expit(eta) if against_the_rest else eta, target.task.classes)


def _winners(target: Target, learned: list[Fitted], families: list[Fitted]) -> list[Fitted]:
    wins = beats(_losses(target, learned), _losses(target, families), _LEARNED_MARGIN)
    pairs = zip(*((learned, families) if wins else (families, learned)), strict=True)
    return [own._replace(rows=[*(row | {"chosen": False} for row in other.rows), *own.rows]) for own, other in pairs]


def _learns_directly(settings: Settings, loss: Loss) -> bool:
    """Whether the learned search can fit what was asked for. If not, the ADMM search takes its priors as terms."""
    return (
        all(isinstance(own, str) and own == settings.penalties[0] for own in settings.penalties)
        and isinstance(loss, Squared | Logistic)
        and not any(settings.nonneg)
        and all(isinstance(rank, int) and rank <= _HIGHEST_RANK for rank in settings.ranks)
        and settings.method == "path"
        and (settings.criterion == "cv" or len(settings.ranks) == 1)
    )


def race(
    data: Data, loss: Loss, folds: Folds | None, settings: Settings, intercept: bool, resources: Resources
) -> list[Fitted]:
    """Tune and fit every output. `data.responses` are centred."""
    names = [own if isinstance(own, str) else "" for own in settings.penalties]
    modes = [mode for mode, name in enumerate(names) if name in ("auto", "learned")]
    count = data.responses.shape[1]
    offers: dict[int, Callable] = {}
    learned: dict[int, Fitted] = {}
    rivalled = list(range(count))
    if folds is None or not modes or settings.method == "greedy":
        return fit_outputs(data, rivalled, loss, folds, settings, intercept, resources, offers)

    chunks = chunks_of(data.X, resources.memory)
    sketch = sketched(chunks, tuple(data.X.shape[1:]), data.weights > 0, settings.seed)
    asked = "learned" in names
    targets = (
        [*targets_of(data, folds, intercept, settings.seed, resources.hooks)] if asked or not sketch.is_white else []
    )
    for target in targets:
        with one_lapack_thread():
            choices = priors.chosen(sketch, target.task, modes)
            varies = sketch.samples.any() and np.ptp(target.task.Y[data.weights > 0], axis=0).any()
            if varies and _learns_directly(settings, loss):
                found = search.search(chunks, sketch, choices, target.task, settings, target.unit)
                learned |= zip(target.outputs, _outputs(found, data, sketch, intercept, settings), strict=True)
                rivalled = [own for own in rivalled if found.contested or own not in target.outputs]
            elif asked or choices[0].is_clear:
                offers |= dict.fromkeys(target.outputs, functools.partial(choices[0].priors, sketch))
    if intercept and not targets and isinstance(loss, Squared):
        settings = with_pilot(settings, data, sketch)
    del sketch  # Its memory is the ADMM search's to use.
    fitted = fit_outputs(data, rivalled, loss, folds, settings, intercept, resources, offers) if rivalled else []
    outputs = learned | dict(zip(rivalled, fitted, strict=True))
    for target in targets:
        if target.outputs[0] in learned and target.outputs[0] in rivalled:
            rivals = ([own[output] for output in target.outputs] for own in (learned, outputs))
            outputs |= zip(target.outputs, _winners(target, *rivals), strict=True)
    return [outputs[output] for output in range(count)]
