"""Losses of a response y and a linear predictor η. The built-in ones have hand-written derivatives in η."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..tensor.precision import divide, in_type
from .terms import Absolute, Term

# Where a loss is linear, a Newton step assumes this part of the curvature that would end it at y.
_LINEAR_CURVATURE = 0.2


class Loss(eqx.Module):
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

    def _step_curvature(self, y: Array, eta: Array) -> Array:
        """The curvature that a Newton step assumes. It must be positive."""
        least_at_y = (self.gradient(y, y) == 0) | (self.value(y, y) == 0)
        floor = jnp.where(least_at_y, _LINEAR_CURVATURE * divide(abs(self.gradient(y, eta)), abs(eta - y)), 0)
        return jnp.maximum(jnp.maximum(abs(self.curvature(y, eta)), floor), 1e-12)

    def _excess(self, y: Array, eta: Array) -> Array:
        """About how far the loss is above its minimum, which tolerances are relative to. A value may be negative."""
        return self.gradient(y, eta) ** 2 / (2 * self._step_curvature(y, eta)) * _LINEAR_CURVATURE

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        """A good constant η to start from."""
        mean = weighted_mean(y, weights)
        guesses = jnp.stack([mean, weighted_quantile(y, weights, 0.5), jnp.log(abs(mean) + 1e-6), 0 * mean])
        totals = jax.vmap(lambda guess: Response(y, weights, self).total(jnp.full_like(y, guess)))(guesses)
        return guesses[jnp.nanargmin(totals)]

    def _deviance(self, total: float, count: float) -> float:
        """-2·log-likelihood, for BIC."""
        return 2 * total

    def _softened(self, width: Any) -> "Loss":
        """The loss with any kink rounded off over at least this width."""
        return self

    @property
    def _split(self) -> tuple[Term, ...]:
        """A loss with a kink, as a term on the residuals. ADMM takes it in place of a Newton step."""
        return ()


class _ZeroAtBest(Loss):
    def _step_curvature(self, y: Array, eta: Array) -> Array:
        return jnp.maximum(self.curvature(y, eta), 1e-12)

    def _excess(self, y: Array, eta: Array) -> Array:
        return self.value(y, eta)


class _OfResiduals(_ZeroAtBest):
    _of_residuals: ClassVar = True

    def _deviance(self, total: float, count: float) -> float:
        # The noise's scale is at its maximum-likelihood value.
        return count * (math.log(4 * math.pi * max(total / count, 1e-300)) + 1)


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


class Logistic(_ZeroAtBest):
    """For y = ±1."""

    def value(self, y: Array, eta: Array) -> Array:
        return jax.nn.softplus(-y * eta)

    def gradient(self, y: Array, eta: Array) -> Array:
        return -y * jax.nn.sigmoid(-y * eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return y**2 * jax.nn.sigmoid(y * eta) * jax.nn.sigmoid(-y * eta)

    def held_out(self, y: Array, eta: Array) -> Array:
        # The Brier score is proper too, but a few confident mistakes cannot outweigh all the other samples.
        return jax.nn.sigmoid(-y * eta) ** 2

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        return 2 * jnp.arctanh(jnp.clip(weighted_mean(y, weights), -0.9999, 0.9999))


class Poisson(_ZeroAtBest):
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

    def _step_curvature(self, y: Array, eta: Array) -> Array:
        # Far below its count, a sample's own curvature would allow a step that overflows.
        return jnp.maximum(super()._step_curvature(y, eta), y / 20)

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        return jnp.log(jnp.maximum(weighted_mean(y, weights), 1e-6))


class Huber(_OfResiduals):
    """Squared within `delta` of y, and linear beyond."""

    delta: Array

    def value(self, y: Array, eta: Array) -> Array:
        slope = self.gradient(y, eta)
        return slope * (eta - y - slope / 2)

    def gradient(self, y: Array, eta: Array) -> Array:
        return jnp.clip(eta - y, -self.delta, self.delta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return (abs(eta - y) <= self.delta).astype(eta.dtype)

    def _step_curvature(self, y: Array, eta: Array) -> Array:
        distance = abs(eta - y)
        return jnp.where(distance <= self.delta, 1, divide(_LINEAR_CURVATURE * self.delta, distance))

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        return weighted_quantile(y, weights, 0.5)


class Quantile(_OfResiduals):
    """The pinball loss, rounded off over `width`."""

    quantile: Array
    width: Array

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

    def _deviance(self, total: float, count: float) -> float:
        return 2 * count * (math.log(max(total / count, 1e-300) / float(self.quantile * (1 - self.quantile))) + 1)

    def _softened(self, width: Any) -> "Quantile":
        return Quantile(self.quantile, self.width + (width - self.width) * (width > self.width))

    @property
    def _split(self) -> tuple[Term, ...]:
        return (_Pinball(1.0, self),)


class _Pinball(Absolute):
    loss: Quantile

    def _interval(self) -> tuple[Any, Any, Any]:
        return -self.loss.quantile, 1 - self.loss.quantile, self.loss.width


class Response(NamedTuple):
    """What one model is fitted to."""

    y: Array
    weights: Array
    loss: Loss

    def bounded(self, eta: Array) -> Array:
        """η, except where a held-out sample would overflow the loss: 0·inf is NaN."""
        return jnp.where(self.weights > 0, eta, jnp.minimum(eta, self.loss._largest_eta))

    def total(self, eta: Array) -> Array:
        return (self.weights * self.loss.value(self.y, self.bounded(eta))).sum()

    def excess(self, eta: Array) -> Array:
        return (self.weights * self.loss._excess(self.y, self.bounded(eta))).sum()

    def gradient(self, eta: Array) -> Array:
        return self.weights * self.loss.gradient(self.y, self.bounded(eta))

    def curvature(self, eta: Array) -> Array:
        return self.weights * self.loss.curvature(self.y, self.bounded(eta))

    def step_curvature(self, eta: Array) -> Array:
        return self.weights * self.loss._step_curvature(self.y, self.bounded(eta))

    def spread(self, eta: Array) -> Array:
        """The geometric mean of the nonzero distances from η to y: a scale that outliers hardly move."""
        distance = abs(self.y - eta)
        apart = distance > 1e-5 * abs(self.y)
        return jnp.exp(weighted_mean(jnp.log(jnp.where(apart, distance, 1)), self.weights * apart))

    def stiffness(self, eta: Array) -> Array:
        """The loss's typical curvature around a poor fit η, per unit of weight."""
        if self.loss._split:
            return 0.25 / self.spread(eta)
        return divide(self.step_curvature(eta).sum(), self.weights.sum())


def weighted_mean(values: Array, weights: Array) -> Array:
    # Measured from a value that counts, the mean of a constant is exact.
    first = values[jnp.argmax(weights)]
    return first + divide(weights @ (values - first), weights.sum())


def weighted_quantile(values: Array, weights: Array, quantile: Any) -> Array:
    order = jnp.argsort(values)
    mass = jnp.cumsum(weights[order])
    return values[order[jnp.argmax(mass >= quantile * mass[-1])]]


LOSS_NAMES = ("squared", "logistic", "huber", "poisson", "quantile")


def make_loss(name: str | Loss, dtype: Any, quantile: Any = 0.5, delta: Any = 1.0) -> Loss:
    """The loss of this name, or a user's own."""
    if isinstance(name, Loss):
        return in_type(name, dtype)
    if not isinstance(name, str) or name not in LOSS_NAMES:
        raise ValueError(f"loss must be one of {', '.join(LOSS_NAMES)}, or an instance of a Loss, not {name!r}.")
    if name == "quantile":
        if not isinstance(quantile, jax.core.Tracer) and not 0 < quantile < 1:
            raise ValueError(f"quantile must lie strictly between 0 and 1, but is {quantile}.")
        return Quantile(jnp.asarray(quantile, dtype), jnp.zeros((), dtype))
    if name == "huber":
        if not isinstance(delta, jax.core.Tracer) and not delta > 0:
            raise ValueError(f"The Huber threshold delta must be positive, but is {delta}.")
        return Huber(jnp.asarray(delta, dtype))
    return {"squared": Squared(), "logistic": Logistic(), "poisson": Poisson()}[name]
