"""The likelihoods of classes. y is 1 for a sample's class and -1 otherwise; a value between them is a soft label."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...tensor.shapes import Design, Flag, Predictor, Scalar, Weights, library
from .base import ZeroAtBest, weighted_mean
from .numbers import Squared


class Logistic(ZeroAtBest):
    def value(self, y: Array, eta: Array) -> Array:
        sign = jnp.where(y < 0, -1, 1)
        return jax.nn.softplus(-sign * eta) + (sign - y) * eta / 2

    def gradient(self, y: Array, eta: Array) -> Array:
        sign = jnp.where(y < 0, -1, 1)
        return (sign - y) / 2 - sign * jax.nn.sigmoid(-sign * eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        odds = jnp.exp(-abs(eta))
        return odds / (1 + odds) ** 2

    def held_out(self, y: Array, eta: Array) -> Array:
        # The Brier score is proper too, but a few confident mistakes cannot outweigh all the other samples.
        return jax.nn.sigmoid(-y * eta) ** 2

    def _constant_fit(self, y: Array, weights: Array) -> Array:
        return 2 * jnp.arctanh(jnp.clip(weighted_mean(y, weights), -0.9999, 0.9999))


class Hessian(NamedTuple):
    """Each sample's Hessian in its K outputs: diag(d)·(I - 1·cᵀ). For probabilities p, both d and c are p."""

    diagonal: Predictor
    coupling: Predictor

    def times(self, move: Predictor) -> Predictor:
        return _balanced(self.diagonal * (move - (self.coupling * move).sum(0)), self.coupling)

    def root(self, design: Design) -> Design:
        """For a block that the classes share: rows whose Gram matrix is the Hessian in that block."""
        return jnp.sqrt(self.diagonal)[..., None] * (design - (self.coupling[..., None] * design).sum(0))

    def mean(self) -> Weights:
        """The mean of the eigenvalues that are not zero."""
        return (self.diagonal * (1 - self.coupling)).sum(0) / (len(self.diagonal) - self.coupling.sum(0))


def _balanced(force: Predictor, probabilities: Predictor) -> Predictor:
    """A force that should sum to zero over the classes, without the rounding error of a probability near 1."""
    return force - probabilities * force.sum(0)


def _probabilities(eta: Predictor) -> Predictor:
    odds = jnp.exp(eta - eta.max(0))
    return odds / odds.sum(0)


class Multinomial(ZeroAtBest):
    """For K > 2 classes."""

    _couples_outputs: ClassVar = True

    def value(self, y: Predictor, eta: Predictor) -> Weights:
        # The likeliest class's odds are 1, beside which those of the others would be lost to rounding. It is found by
        # its index: a fused multiplication can leave it a rounding error away from the maximum.
        likeliest = jnp.arange(len(eta))[:, None] == eta.argmax(0)
        below = jnp.where(likeliest, 0, eta - jnp.where(likeliest, eta, 0).sum(0))
        others = jnp.where(likeliest, 0, jnp.exp(below)).sum(0)
        return jnp.log1p(others) - ((1 + y) / 2 * below).sum(0)

    def gradient(self, y: Predictor, eta: Predictor) -> Predictor:
        return _balanced((probabilities := _probabilities(eta)) - (1 + y) / 2, probabilities)

    def curvature(self, y: Predictor, eta: Predictor) -> Predictor:
        """The Hessian's diagonal."""
        return (probabilities := _probabilities(eta)) * (1 - probabilities)

    def held_out(self, y: Predictor, eta: Predictor) -> Weights:
        return (self.gradient(y, eta) ** 2).mean(0)

    def hessian(self, eta: Predictor) -> Hessian:
        return Hessian(diagonal=(probabilities := _probabilities(eta)), coupling=probabilities)

    def _step_curvature(self, y: Predictor, eta: Predictor) -> Predictor:
        # Twice its diagonal bounds the Hessian, so ADMM can treat each class by itself.
        return 2 * super()._step_curvature(y, eta)

    def _constant_fit(self, y: Predictor, weights: Weights) -> Float[Array, " outputs"]:
        return jnp.log(jnp.maximum((1 + y) @ weights / (2 * weights.sum()), 1e-4))


def indicators(y: Predictor) -> Predictor:
    """Classes as numbers: 1 for a sample's class and otherwise 0, less their mean over the classes."""
    return y / 2 + (0.5 - 1 / len(y) if y.ndim == 2 else 0)


class LikelihoodOrSquares(ZeroAtBest):
    """A likelihood of classes, or least squares on their `indicators`. The flag is traced, so one program fits both."""

    likelihood: Logistic | Multinomial
    is_likelihood: Flag

    @property
    def _couples_outputs(self) -> bool:  # type: ignore[override]
        return self.likelihood._couples_outputs

    def _squares(self, y: Predictor, eta: Predictor) -> Predictor:
        return jnp.atleast_2d(eta - indicators(y)) ** 2 / 2

    def value(self, y: Predictor, eta: Predictor) -> Weights:
        return jnp.where(self.is_likelihood, self.likelihood.value(y, eta), self._squares(y, eta).sum(0))

    def gradient(self, y: Predictor, eta: Predictor) -> Predictor:
        return jnp.where(self.is_likelihood, self.likelihood.gradient(y, eta), eta - indicators(y))

    def curvature(self, y: Predictor, eta: Predictor) -> Predictor:
        return jnp.where(self.is_likelihood, self.likelihood.curvature(y, eta), 1)

    def held_out(self, y: Predictor, eta: Predictor) -> Weights:
        return jnp.where(self.is_likelihood, self.likelihood.held_out(y, eta), self._squares(y, eta).mean(0))

    def hessian(self, eta: Predictor) -> Hessian:
        probabilities = self.is_likelihood * _probabilities(eta)
        return Hessian(diagonal=jnp.where(self.is_likelihood, probabilities, 1), coupling=probabilities)

    def _constant_fit(self, y: Predictor, weights: Weights) -> Array:
        mean = indicators(y) @ weights / weights.sum()
        return jnp.where(self.is_likelihood, self.likelihood._constant_fit(y, weights), mean)

    def _deviance(self, total: Scalar, count: Scalar) -> Scalar:
        of_likelihood, of_squares = (loss._deviance(total, count) for loss in (self.likelihood, Squared()))
        return library(total).where(self.is_likelihood, of_likelihood, of_squares)
