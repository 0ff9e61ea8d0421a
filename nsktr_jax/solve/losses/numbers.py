"""The losses of a regression."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ...tensor.precision import divide
from ...tensor.shapes import Flag, Scalar, library
from ..terms import Absolute, Term
from .base import LINEAR_CURVATURE, ZeroAtBest, weighted_mean, weighted_quantile

# With this added, a count's root varies about alike at every rate (Anscombe, 1948).
_ANSCOMBE = 3 / 8


def _log(value: Scalar) -> Scalar:
    """A perfect fit has a finite one too."""
    xp = library(value)
    return xp.log(xp.maximum(value, xp.finfo(xp.result_type(value)).tiny))


class _OfResiduals(ZeroAtBest):
    _of_residuals: ClassVar = True

    def _deviance(self, total: Scalar, count: Scalar) -> Scalar:
        # The noise's scale is at its maximum-likelihood value.
        return count * (_log(4 * math.pi * total / count) + 1)


class Squared(_OfResiduals):
    _constant_curvature: ClassVar = True

    def value(self, y: Array, eta: Array) -> Array:
        return (eta - y) ** 2 / 2

    def gradient(self, y: Array, eta: Array) -> Array:
        return eta - y

    def curvature(self, y: Array, eta: Array) -> Array:
        return jnp.ones_like(eta)

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        return weighted_mean(y, weights)


class Poisson(ZeroAtBest):
    """Half the deviance of counts y with mean exp(η)."""

    _largest_eta: ClassVar = 50.0

    def value(self, y: Array, eta: Array) -> Array:
        # Written in the log of the ratio, it stays accurate for large counts.
        excess = eta - jnp.log(jnp.where(y > 0, y, 1))
        return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), jnp.exp(excess))

    def gradient(self, y: Array, eta: Array) -> Array:
        return jnp.exp(eta) - y

    def curvature(self, y: Array, eta: Array) -> Array:
        return jnp.exp(eta)

    def inverse_link(self, eta: Any) -> Any:
        return math.e**eta

    def _steadied(self, values: Any) -> Any:
        return (values + _ANSCOMBE) ** 0.5

    def _unsteadied(self, roots: Any) -> Any:
        return (roots.clip(0) ** 2 - _ANSCOMBE).clip(0)

    def _step_curvature(self, y: Array, eta: Array) -> Array:
        # Far below its count, a sample's own curvature would allow a step that overflows.
        return jnp.maximum(super()._step_curvature(y, eta), y / 20)

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        return jnp.log(jnp.maximum(weighted_mean(y, weights), 1e-6))


class Huber(_OfResiduals):
    """Squared within `delta` of y, and linear beyond."""

    delta: Array

    def _has_valid_settings(self) -> Flag:
        return self.delta > 0

    def value(self, y: Array, eta: Array) -> Array:
        slope = self.gradient(y, eta)
        return slope * (eta - y - slope / 2)

    def gradient(self, y: Array, eta: Array) -> Array:
        return jnp.clip(eta - y, -self.delta, self.delta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return (abs(eta - y) <= self.delta).astype(eta.dtype)

    def _step_curvature(self, y: Array, eta: Array) -> Array:
        distance = abs(eta - y)
        return jnp.where(distance <= self.delta, 1, divide(LINEAR_CURVATURE * self.delta, distance))

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        return weighted_quantile(y, weights, 0.5)


class Quantile(_OfResiduals):
    """The pinball loss, rounded off over `width`."""

    quantile: Array
    width: Array

    def _has_valid_settings(self) -> Flag:
        return (self.quantile > 0) & (self.quantile < 1)

    def value(self, y: Array, eta: Array) -> Array:
        slope = self.gradient(y, eta)
        return slope * (eta - y - self.width * slope / 2)

    def gradient(self, y: Array, eta: Array) -> Array:
        slope = divide(eta - y, self.width, jnp.sign(eta - y))
        return jnp.clip(slope, -self.quantile, 1 - self.quantile)

    def curvature(self, y: Array, eta: Array) -> Array:
        slope = self.gradient(y, eta)
        return divide((slope > -self.quantile) & (slope < 1 - self.quantile), self.width)

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        return weighted_quantile(y, weights, self.quantile)

    def _deviance(self, total: Scalar, count: Scalar) -> Scalar:
        return 2 * count * (_log(total / count / (self.quantile * (1 - self.quantile))) + 1)

    def _softened(self, width: Any) -> "Quantile":
        return Quantile(self.quantile, self.width + (width - self.width) * (width > self.width))

    @property
    def _split(self) -> tuple[Term, ...]:
        return (_Pinball(1.0, self),)


class _Pinball(Absolute):
    loss: Quantile

    def _interval(self) -> tuple[Any, Any, Any]:
        return -self.loss.quantile, 1 - self.loss.quantile, self.loss.width
