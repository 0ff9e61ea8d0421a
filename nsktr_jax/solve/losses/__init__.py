"""The losses, and the one that a name stands for."""

from typing import Any

import jax
import jax.numpy as jnp

from ...tensor.precision import in_type
from .base import Loss
from .classes import Hessian, LikelihoodOrSquares, Logistic, Multinomial, indicators
from .numbers import Huber, Poisson, Quantile, Squared
from .response import Response

__all__ = [
    "LOSS_NAMES",
    "Hessian",
    "Huber",
    "LikelihoodOrSquares",
    "Logistic",
    "Loss",
    "Multinomial",
    "Quantile",
    "Response",
    "Squared",
    "indicators",
    "make_loss",
]

# Those of one output.
LOSS_NAMES = ("squared", "logistic", "huber", "poisson", "quantile")


def make_loss(name: str | Loss, dtype: Any, quantile: Any = 0.5, delta: Any = 1.0) -> Loss:
    """The loss of this name, or a user's own."""
    if isinstance(name, Loss):
        return in_type(name, dtype)
    if name == "multinomial":
        return Multinomial()
    if not isinstance(name, str) or name not in LOSS_NAMES:
        raise ValueError(
            f"loss must be one of {', '.join(LOSS_NAMES)}, multinomial, or an instance of a Loss, not {name!r}."
        )
    if name == "quantile":
        if not isinstance(quantile, jax.core.Tracer) and not 0 < quantile < 1:
            raise ValueError(f"quantile must lie strictly between 0 and 1, but is {quantile}.")
        return Quantile(jnp.asarray(quantile, dtype), jnp.zeros((), dtype))
    if name == "huber":
        if not isinstance(delta, jax.core.Tracer) and not delta > 0:
            raise ValueError(f"The Huber threshold delta must be positive, but is {delta}.")
        return Huber(jnp.asarray(delta, dtype))
    return {"squared": Squared(), "logistic": Logistic(), "poisson": Poisson()}[name]
