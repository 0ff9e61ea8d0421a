"""The searches that are not the default: the paper's greedy one, and refining a candidate by gradient."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..solve import SMOOTH, Quantile
from ..solve.penalty import TERM_NAMES
from ..tensor.design import Resident
from ..tensor.models import Rank
from .families import NAMED
from .gradient import Split, descend
from .searches import Search, together
from .validation import Candidate, Validation, best_of

# Each costs a fit per fold, and later ones gain next to nothing.
_GRADIENT_STEPS = 8


def greedy_search(cv: Validation, rank: Rank) -> Search[Candidate]:
    """Mode by mode: l1, then tv, then ridge. Each weight is 0, or one of six from N down to N/1000."""
    origins = [own.estimate for own in (yield from cv.started(cv.constants(rank), [SMOOTH]))]
    best = yield from cv.tried(cv.settings.fixed_penalties, origins, "greedy")
    grid = float(cv.response.weights.sum()) * np.geomspace(1, 1e-3, 6)
    for mode, asked in enumerate(cv.settings.penalties):
        parts = () if not isinstance(asked, str) else (1, 1, 1) if asked == "auto" else NAMED[asked]
        for name in (name for name, part in zip(TERM_NAMES, parts, strict=False) if part > 0.1):
            before, own, after = best.penalties[:mode], best.penalties[mode], best.penalties[mode + 1 :]
            variants = [[*before, dataclasses.replace(own, **{name: weight}), *after] for weight in grid]
            best = best_of([best, *(yield from together(cv.tried(own, origins, "greedy") for own in variants))])
    return best


def refine_by_gradient(cv: Validation, best: Candidate) -> Search[Candidate]:
    """Follow the gradient of the folds' mean held-out loss, and keep the best point on the way."""
    samples, columns, response = cv.driver.samples, cv.driver.columns, cv.response
    if not isinstance(samples, Resident):
        raise ValueError('search="gradient" needs X in memory. Raise `memory`, or use search="path".')
    if isinstance(response.loss, Quantile):
        raise ValueError('The quantile loss has no implicit derivative. Use search="path".')
    assert cv.folds is not None
    covariates = columns.matrix[:, int(columns.has_intercept) :] * columns.scale + columns.mean
    extra = jnp.asarray(covariates) if covariates.size else None
    splits = [
        Split(
            {"X": samples.X, "y": own.y, "sample_weight": own.weights, "covariates": extra},
            samples.X,
            extra,
            response._replace(weights=(tested * response.weights).astype(cv.driver.dtype)),
        )
        for own, tested in zip(cv.fold_responses(), cv.folds.test, strict=True)
    ]
    models = [columns.with_offsets(own.model, own.offsets) for own in best.estimates]
    static, tuned = (
        (("intercept", columns.has_intercept), ("max_sweeps", 50)),
        [not own for own in cv.settings.fixed_modes],
    )
    steps = descend(best.penalties, models, splits, static, None, _GRADIENT_STEPS, tuned)
    found = yield from cv.tried(min(steps, key=lambda step: step[1])[0], best.estimates, "gradient")
    return found if found.beats(best) else best
