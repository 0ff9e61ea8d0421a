"""Refine a cross-validated candidate by gradient, with every weight free."""

import jax.numpy as jnp

from ..solve.losses import Huber, Quantile
from ..tensor.design import Resident
from .gradient import Split, descend
from .jobs import Search
from .study import Study, Trial

_STEPS = 8


def refine_by_gradient(study: Study, best: Trial) -> Search[Trial]:
    """Follow the gradient of the folds' mean held-out loss, and keep the best point on the way."""
    samples, columns, response = study.engine.samples, study.engine.columns, study.response
    if not isinstance(samples, Resident):
        raise ValueError('search="gradient" needs X in memory. Raise `memory`, or use search="path".')
    if isinstance(response.loss, Quantile):
        raise ValueError('The quantile loss has no implicit derivative. Use search="path".')
    assert study.folds is not None
    covariates = columns.matrix[:, int(columns.has_intercept) :] * columns.scale + columns.mean
    extra = jnp.asarray(covariates) if covariates.size else None
    splits = [
        Split(
            {"X": samples.X, "y": own.y, "sample_weight": own.weights, "covariates": extra},
            samples.X,
            extra,
            response._replace(weights=(tested * response.weights).astype(study.engine.dtype)),
        )
        for own, tested in zip(study.fold_responses(), study.folds.test, strict=True)
    ]
    static = (
        ("loss", type(response.loss).__name__.lower()),
        ("intercept", columns.has_intercept),
        ("delta", float(response.loss.delta) if isinstance(response.loss, Huber) else 1.0),
        ("max_sweeps", 50),
    )
    models = [columns.with_offsets(state.model, state.offsets) for state in best.states]
    tuned = [not fixed for fixed in study.settings.fixed_modes]
    steps = descend(best.penalties, models, splits, static, None, _STEPS, tuned)
    penalties = min(steps, key=lambda step: step[1])[0]
    trial = yield from study.trial(penalties, best.states, "gradient")
    return trial._replace(chosen=best.chosen, share=best.share) if trial.beats(best) else best
