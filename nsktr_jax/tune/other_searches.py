"""The searches that are not the default: the paper's greedy one, and refining a candidate by gradient."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..solve import SMOOTH, Quantile
from ..solve.penalty import TERM_NAMES
from ..tensor.design import Resident
from ..tensor.devices import on_host
from ..tensor.models import Rank
from .batching import Search, together
from .families import NAMED
from .family_paths import FamilyValidation
from .gradient import Split, descend
from .validation import Candidate, Setting, Top, best_of

# Each costs a fit per fold, and later ones gain next to nothing.
_GRADIENT_STEPS = 8


class GreedyValidation(FamilyValidation):
    """It has no strength, so its path ends where it begins."""

    def tops(self, rank: Rank, smaller: Candidate | None) -> list[Search[Top]]:
        return super().tops(rank, smaller) if all(self.settings.fixed_modes) else [self._greedy(rank)]

    def _greedy(self, rank: Rank) -> Search[Top]:
        """Mode by mode: l1, then tv, then ridge. Each weight is 0, or one of six from N down to N/1000."""
        origins = yield from self.started(rank, self.fold_responses, [(SMOOTH, self.constants(rank))])
        best = yield from self.tried(self.fixed_setting(rank), origins, "greedy")
        grid = float(self.response.weights.sum()) * np.geomspace(1, 1e-3, 6)
        for mode, asked in enumerate(self.settings.penalties):
            parts = () if not isinstance(asked, str) else (1, 1, 1) if asked == "auto" else NAMED[asked]
            for name in (name for name, part in zip(TERM_NAMES, parts, strict=False) if part > 0.1):
                kept = best.setting.penalties
                variants = (
                    [*kept[:mode], dataclasses.replace(kept[mode], **{name: weight}), *kept[mode + 1 :]]
                    for weight in grid
                )
                searches = [self.tried(Setting(rank, penalties=penalties), origins, "greedy") for penalties in variants]
                best = best_of([best, *(yield from together(searches))])
        return Top(best, origins)


def refine_by_gradient(best: Candidate) -> Search[Candidate]:
    """Follow the gradient of the folds' mean held-out loss, and keep the best point on the way."""
    validation, driver = best.validation, best.validation.space.driver
    samples, columns, response = driver.samples, driver.columns, validation.response
    if not isinstance(samples, Resident):
        raise ValueError('search="gradient" needs X in memory. Raise `memory`, or use search="path".')
    if isinstance(response.loss, Quantile):
        raise ValueError('The quantile loss has no implicit derivative. Use search="path".')
    assert validation.folds is not None
    covariates = columns.matrix[:, int(columns.has_intercept) :] * columns.scale + columns.mean
    extra = jnp.asarray(covariates) if covariates.size else None
    splits = [
        Split(
            training={"X": samples.X, "y": fold.y, "sample_weight": fold.weights, "covariates": extra},
            X=samples.X,
            covariates=extra,
            response=response._replace(weights=tested * response.weights),
        )
        for fold, tested in zip(validation.fold_responses, validation.folds.test, strict=True)
    ]
    models = [columns.with_offsets(*on_host((found.model, found.offsets))) for found in best.estimates]
    static = ("intercept", columns.has_intercept), ("max_sweeps", 50)
    tuned = [not fixed for fixed in validation.settings.fixed_modes]
    steps = descend(list(best.setting.penalties), models, splits, static, None, _GRADIENT_STEPS, tuned)
    setting = Setting(best.setting.rank, penalties=min(steps, key=lambda step: step[1])[0])
    found = yield from validation.tried(setting, best.estimates, "gradient")
    return found if found.beats(best) else best
