"""Several targets: each by itself, or all on shared factors if held-out samples favour that."""

import numpy as np

from ..solve import Huber, Quantile, Response
from ..tensor.outputs import output_models
from .batching import Search
from .final import Fitted, mixed
from .folds import Folds
from .priors.candidates import unit_of
from .scores import Losses, lead
from .search import scores_of, search
from .study import Study

# Targets that have nothing in common must not lose by sharing, so it has to gain this many standard errors.
_SHARING_MARGIN = 1.0


def by_output(fitted: Fitted, shape: tuple[int, ...]) -> list[Fitted]:
    """A joint fit as a fit of each output. The first holds any nonlinear part."""
    if np.ndim(fitted.offsets) == 1:
        return [fitted]
    held_out = [None] * len(fitted.offsets) if fitted.held_out is None else fitted.held_out
    outputs = zip(output_models(fitted.model, shape), fitted.offsets, held_out, strict=True)
    first, *others = (fitted._replace(model=model, offsets=offsets, held_out=eta) for model, offsets, eta in outputs)
    return [first, *(other._replace(nonlinear=None) for other in others)]


def relative_units(response: Response, tuned: bool) -> np.ndarray:
    """What each target is divided by so that all count alike. A fixed penalty is meant for them as they are."""
    units = np.array([unit_of(response._replace(y=y)) if tuned else 1.0 for y in response.y])
    return units / np.exp(np.log(units).mean())


def _shared(study: Study, response: Response) -> Fitted:
    units, mode = relative_units(response, not all(study.settings.fixed_modes)), study.driver.output_mode
    [found] = search(study, [response._replace(y=(response.y / units[:, None]).astype(response.y.dtype))])
    factors = list(found.model.factors)
    factors[mode] = mixed(np.asarray(factors[mode]), np.diag(units))
    scaled = {name: getattr(found, name) * units[:, None] for name in ("offsets", "held_out")}

    def repeat(weights: np.ndarray, folds: Folds) -> Search[np.ndarray]:
        assert found.repeat is not None
        return (yield from found.repeat(weights, folds)) * units[:, None]

    return found._replace(model=found.model._with_factors(factors), repeat=found.repeat and repeat, **scaled)


def fit_targets(study: Study, response: Response) -> list[Fitted]:
    """A fit for each row of y, or one joint fit of them all."""
    targets = [response._replace(y=y) for y in response.y]
    separate, settings = search(study, targets), study.settings
    # Huber's threshold and a quantile's rounding belong to one target, and gradients are taken through one.
    can_share = not isinstance(response.loss, Huber | Quantile) and settings.method != "gradient"
    if (
        len(targets) == 1
        or len(study.driver.shape) == 1
        or not (can_share and settings.is_tuned)
        or any(fit.held_out is None for fit in separate)
    ):
        return separate
    shared = _shared(study, response)
    apart, jointly = (
        [scores_of(study, target, fit.held_out) for target, fit in zip(targets, fits, strict=True)]  # type: ignore[arg-type]
        for fits in (separate, by_output(shared, study.driver.shape))
    )

    def relative(scores: list) -> Losses:
        """Each target's losses as a part of those that it has by itself."""
        parts = [
            np.asarray(one.by_group.parts) / (abs(alone.loss) or 1) for one, alone in zip(scores, apart, strict=True)
        ]
        return Losses(parts=np.sum(parts, 0), shares=apart[0].by_group.shares)

    return [shared] if lead(relative(jointly), relative(apart)) > _SHARING_MARGIN else separate
