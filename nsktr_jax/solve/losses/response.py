"""What one model is fitted to."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...tensor.precision import divide
from ...tensor.shapes import Predictor, Scalar, Weights
from .base import Loss, weighted_mean


class Response(NamedTuple):
    """y, the sample weights and the loss. Several outputs have a row of y each, and the same weights."""

    y: Predictor
    weights: Weights
    loss: Loss

    @property
    def outputs(self) -> int:
        return 1 if self.y.ndim == 1 else len(self.y)

    def _each_output(self, method: Callable, axes: int | tuple = 0) -> Callable:
        return method if self.y.ndim == 1 or self.loss._couples_outputs else jax.vmap(method, axes)

    def _weighted(self, method: Callable, eta: Predictor) -> Array:
        if self.loss._largest_eta < jnp.inf:
            # A held-out sample must not overflow the loss: 0·inf is NaN.
            eta = jnp.where(self.weights > 0, eta, jnp.minimum(eta, self.loss._largest_eta))
        return self.weights * self._each_output(method)(self.y, eta)

    def total(self, eta: Predictor) -> Scalar:
        return self._weighted(self.loss.value, eta).sum()

    def excess(self, eta: Predictor) -> Scalar:
        return self._weighted(self.loss._excess, eta).sum()

    def gradient(self, eta: Predictor) -> Predictor:
        return self._weighted(self.loss.gradient, eta)

    def curvature(self, eta: Predictor) -> Predictor:
        return self._weighted(self.loss.curvature, eta)

    def step_curvature(self, eta: Predictor) -> Predictor:
        return self._weighted(self.loss._step_curvature, eta)

    def held_out(self, eta: Predictor) -> Weights:
        """Each sample's weighted part of what tuning minimises, as a mean over the outputs."""
        losses = self._each_output(self.loss.held_out)(self.y, eta).reshape(-1, len(self.weights)).mean(0)
        return jnp.where(self.weights > 0, self.weights * losses, 0)

    def constant(self) -> Array:
        """A good constant η to start each output from."""
        return self._each_output(self.loss._constant_fit, (0, None))(self.y, self.weights)

    def spread(self, eta: Predictor) -> Scalar:
        """The geometric mean of the nonzero distances from η to y: a scale that outliers hardly move."""
        distance = abs(self.y - eta)
        apart = distance > 1e-5 * abs(self.y)
        return jnp.exp(weighted_mean(jnp.log(jnp.where(apart, distance, 1)).ravel(), (self.weights * apart).ravel()))

    def stiffness(self, eta: Predictor) -> Scalar:
        """The loss's typical curvature around a poor fit η, per unit of weight."""
        if self.loss._split:
            return 0.25 / self.spread(eta)
        return divide(self.step_curvature(eta).sum(), self.outputs * self.weights.sum())
