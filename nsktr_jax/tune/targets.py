"""Several targets: each by itself, or all on shared factors if held-out samples favour that."""

import numpy as np

from ..solve import Huber, Quantile, Response
from ..tensor.outputs import output_models, with_mixed_outputs
from .final import Fitted
from .search import search
from .sharing import is_worth_sharing
from .stages import Outer
from .study import Study
from .task import unit_of


def by_output(fitted: Fitted, shape: tuple[int, ...]) -> list[Fitted]:
    """A joint fit as a fit of each output. The first holds any nonlinear part."""
    if np.ndim(fitted.offsets) == 1:
        return [fitted]
    outputs = []
    for index, model in enumerate(output_models(fitted.model, shape)):
        outputs.append(
            fitted._replace(
                model=model,
                offsets=fitted.offsets[index],
                held_out=None if fitted.held_out is None else fitted.held_out[index],
                outer=None if fitted.outer is None else Outer(*(etas[:, index] for etas in fitted.outer)),
                nonlinear=fitted.nonlinear if index == 0 else None,
            )
        )
    return outputs


def relative_units(response: Response, tuned: bool) -> np.ndarray:
    """What each target is divided by so that all count alike. A fixed penalty is meant for them as they are."""
    units = unit_of(response).astype(float) if tuned else np.ones(response.outputs)
    return units / np.exp(np.log(units).mean())


def _shared(study: Study, response: Response) -> Fitted:
    units, mode = relative_units(response, not all(study.settings.fixed_modes)), study.driver.output_mode
    [found] = search(study, [response._replace(y=(response.y / units[:, None]).astype(response.y.dtype))])
    model = with_mixed_outputs(found.model, np.diag(units), mode)
    scaled = {name: getattr(found, name) * units[:, None] for name in ("offsets", "held_out")}

    def outer_folds() -> Outer:
        assert found.outer_folds is not None
        return Outer(*(etas * units[:, None] for etas in found.outer_folds()))

    return found._replace(model=model, outer_folds=outer_folds, **scaled)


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
    apart = np.stack([fit.held_out for fit in separate])  # type: ignore[misc]
    return [shared] if is_worth_sharing(response, study.folds, apart, shared.held_out) else separate
