"""The objective around a solution, as a smooth function of the parameters and the data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ..tensor.models import Model
from ..tensor.outputs import as_block, as_rows, parted
from ..tensor.shapes import Rows, Scalar
from .active_set import ActiveSet, Chain, Images, active_set
from .losses import Response
from .terms import Terms

# The chain θ of all blocks, and then the coefficients b of the unpenalised columns.
Parameters = Float[Array, " parameters"]


class Data(NamedTuple):
    """What a solution has derivatives in."""

    X: Array
    columns: Array
    response: Response
    terms: tuple[Terms, ...]
    shrinkage: Array | None = None


class Solution(NamedTuple):
    model: Model
    offsets: Array
    eta: Array


class Expansion(NamedTuple):
    """A solution, its blocks as rows, and its active set. None of them has derivatives."""

    origin: Solution
    blocks: list[Rows]
    active: ActiveSet

    @property
    def theta(self) -> Chain:
        return ravel_pytree(self.blocks)[0]

    @property
    def parameters(self) -> Parameters:
        return jnp.concatenate([self.theta, self.origin.offsets.ravel()])

    def split(self, parameters: Parameters) -> list[Array]:
        """θ and b."""
        return jnp.split(parameters, [sum(x.size for x in self.blocks)])

    def blocks_at(self, theta: Chain) -> list[Rows]:
        return ravel_pytree(self.blocks)[1](theta)

    def model_at(self, theta: Chain) -> Model:
        model = self.origin.model
        pairs = zip(self.blocks_at(theta), model._blocks, strict=True)
        return model._with_blocks([as_block(rows, block.shape[1]) for rows, block in pairs])

    def solution_at(self, parameters: Parameters, data: Data) -> Solution:
        """With the solver's own η, and the derivatives of ⟨X, B⟩ + columns·b."""
        theta, offsets = self.split(parameters)
        model, offsets = self.model_at(theta), offsets.reshape(self.origin.offsets.shape)
        coefs = parted(model.coef, data.X.shape[1:]).reshape(*self.origin.eta.shape[:-1], -1)
        eta = (data.X.reshape(len(data.X), -1) @ coefs.T).T + offsets @ data.columns.T
        return Solution(model, offsets, self.origin.eta + (eta - lax.stop_gradient(eta)))

    def penalty(self, theta: Chain, data: Data) -> Scalar:
        total = self.active.penalty(self.blocks_at(theta), data.terms)
        return total if data.shrinkage is None else total + self.model_at(theta)._shrinkage_cost(data.shrinkage)

    def tangential(self, parameters: Parameters, vector: Parameters) -> Parameters:
        """The vector less its parts across the unit spheres, whose normals turn as θ moves."""
        normals = self.active.normals(self.split(parameters)[0])
        normals = jnp.pad(normals, [(0, 0), (0, self.origin.offsets.size)])
        return vector - (normals @ vector) @ normals

    def gradient(self, parameters: Parameters, data: Data) -> Parameters:
        """∇F along the spheres. At a solution, it is orthogonal to every move that keeps the active set."""

        def eta_and_penalty(parameters: Parameters) -> tuple[Array, Scalar]:
            return self.solution_at(parameters, data).eta, self.penalty(self.split(parameters)[0], data)

        (eta, penalty), backward = jax.vjp(eta_and_penalty, parameters)
        [gradient] = backward((data.response.gradient(eta), jnp.ones_like(penalty)))
        return self.tangential(parameters, gradient)


def blocks_of(model: Model, terms: tuple[Terms, ...]) -> list[Rows]:
    return [as_rows(x, block.length) for x, block in zip(model._blocks, terms, strict=True)]


def expansion_at(solution: Solution, terms: tuple[Terms, ...], duals: Images) -> Expansion:
    blocks = blocks_of(solution.model, terms)
    return Expansion(solution, blocks, active_set(blocks, terms, duals))
