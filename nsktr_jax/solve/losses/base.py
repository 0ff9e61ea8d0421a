"""What a loss of a response y and a linear predictor η is."""

import abc
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from ...tensor.precision import divide
from ...tensor.shapes import Flag, Scalar, Weights
from ..portable import Portable
from ..terms import Term

# Where a loss is linear, a Newton step assumes this part of the curvature that would end it at y.
LINEAR_CURVATURE = 0.2


class Loss(Portable):
    """A loss of y and the linear predictor η. Subclass it, and pass an instance as `loss=`.

    Every method takes arrays of shape (N,), and works sample by sample. Only `value(y, eta)` is needed: it
    should be differentiable, and convex for the minimum to be found. Fields are traced. You may also define

    - `inverse_link(eta)`: what an estimator predicts; by default η itself;
    - `held_out(y, eta)`: what tuning minimises; by default `value`;
    - `gradient(y, eta)` and `curvature(y, eta)`: the derivatives in η; by default from JAX.
    """

    _constant_curvature: ClassVar[bool] = False
    _largest_eta: ClassVar[float] = math.inf
    # Whether adding a constant to both y and η changes nothing.
    _of_residuals: ClassVar[bool] = False
    # Whether it takes all K outputs of a sample at once, as arrays of shape (K, N).
    _couples_outputs: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, y: Array, eta: Array) -> Array: ...

    def gradient(self, y: Array, eta: Array) -> Array:
        return jax.jvp(lambda eta: self.value(y, eta), (eta,), (jnp.ones_like(eta),))[1]

    def curvature(self, y: Array, eta: Array) -> Array:
        return jax.jvp(lambda eta: self.gradient(y, eta), (eta,), (jnp.ones_like(eta),))[1]

    def held_out(self, y: Array, eta: Array) -> Array:
        return self.value(y, eta)

    def inverse_link(self, eta: Any) -> Any:
        return eta

    def _steadied(self, values: Any) -> Any:
        """Targets or predictions, on a scale where errors are about as large everywhere."""
        return values

    def _has_valid_settings(self) -> Flag | bool:
        """For settings that are traced, and so could not be refused."""
        return True

    def _step_curvature(self, y: Array, eta: Array) -> Array:
        """The curvature that a Newton step assumes. It must be positive."""
        least_at_y = (self.gradient(y, y) == 0) | (self.value(y, y) == 0)
        floor = jnp.where(least_at_y, LINEAR_CURVATURE * divide(abs(self.gradient(y, eta)), abs(eta - y)), 0)
        return jnp.maximum(jnp.maximum(abs(self.curvature(y, eta)), floor), 1e-12)

    def _excess(self, y: Array, eta: Array) -> Array:
        """About how far the loss is above its minimum, which tolerances are relative to. A value may be negative."""
        return self.gradient(y, eta) ** 2 / (2 * self._step_curvature(y, eta)) * LINEAR_CURVATURE

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        """A good constant η to start from."""
        mean = weighted_mean(y, weights)
        guesses = jnp.stack([mean, weighted_quantile(y, weights, 0.5), jnp.log(abs(mean) + 1e-6), 0 * mean])
        totals = jax.vmap(lambda guess: jnp.where(weights > 0, self.value(y, 0 * y + guess), 0) @ weights)(guesses)
        return guesses[jnp.nanargmin(totals)]

    def _deviance(self, total: Scalar, count: Scalar) -> Scalar:
        """-2·log-likelihood, for BIC."""
        return 2 * total

    def _softened(self, width: Any) -> "Loss":
        """The loss with any kink rounded off over at least this width."""
        return self

    @property
    def _split(self) -> tuple[Term, ...]:
        """A loss with a kink, as a term on the residuals. ADMM takes it in place of a Newton step."""
        return ()


class ZeroAtBest(Loss):
    """A loss whose least value is zero, with hand-written derivatives."""

    def _step_curvature(self, y: Array, eta: Array) -> Array:
        return jnp.maximum(self.curvature(y, eta), 1e-12)

    def _excess(self, y: Array, eta: Array) -> Array:
        return self.value(y, eta)


def weighted_mean(values: Array, weights: Weights) -> Scalar:
    # Measured from a value that counts, the mean of a constant is exact.
    first = values[jnp.argmax(weights)]
    return first + divide(weights @ (values - first), weights.sum())


def weighted_quantile(values: Array, weights: Weights, quantile: Any) -> Scalar:
    order = jnp.argsort(values)
    mass = jnp.cumsum(weights[order])
    return values[order[jnp.argmax(mass >= quantile * mass[-1])]]
