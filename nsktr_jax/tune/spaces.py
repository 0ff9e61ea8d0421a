"""The samples in the basis that a candidate is fitted in, and the way back."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..solve import Driver, Prior
from ..tensor.basis import Basis, leading_directions, strongest_columns
from ..tensor.compiling import RUN_ONCE, quick_jit
from ..tensor.decomposition import dense
from ..tensor.devices import on_host
from ..tensor.models import Model
from ..tensor.outputs import joined
from ..tensor.shapes import Batch, Matrix, Weights

# A full-rank model has the principal components of the strongest coordinates.
_STRONGEST, _COMPONENTS = 1024, 256


class Space(NamedTuple):
    """A driver on the samples, or on their projection onto a `basis` once any `centre` is taken out.

    Parameters
    ----------
    priors : for each mode, the prior under which a ridge in this basis is a penalty, or None
    norm : what their basis was divided by
    components : for a full-rank model, which has one mode: a further basis, of the whole projected sample
    output_mode : the samples' own, which a full-rank model lacks
    """

    driver: Driver
    basis: Basis | None = None
    centre: np.ndarray | None = None
    priors: tuple[Prior | None, ...] = ()
    norm: float = 1.0
    components: Basis | None = None
    output_mode: int = 0

    def tensor(self, model: Model) -> Float[np.ndarray, "*modes"]:
        """A model's joint coefficient tensor in the basis."""
        if self.components is None or self.basis is None:
            return dense(model)
        return joined(dense(self.components.lift(on_host(model))).reshape(-1, *self.basis.shape), self.output_mode)

    def lift(self, model: Model) -> Model:
        """A low-rank model as one of the samples."""
        if self.basis is None:
            return model
        return self.basis.lift(model._with_blocks([np.asarray(block, float) for block in model._blocks]))


def projected(driver: Driver, basis: Basis, centre: np.ndarray | None = None) -> Space:
    small = driver.on(basis.project(driver.samples, centre))
    return Space(small, basis=basis, centre=centre, output_mode=driver.output_mode)


@functools.partial(quick_jit, plain=RUN_ONCE)
def principal_components(X: Batch, weights: Weights) -> tuple[Basis, Matrix]:
    """A basis of one mode for the flattened samples, and the samples in it."""
    flat, size = X.reshape(len(X), -1), math.prod(X.shape[1:])
    kept = None
    if min(flat.shape) > _STRONGEST:
        kept = strongest_columns(flat, weights, _STRONGEST)
        flat = flat[:, kept]
    directions = leading_directions(flat * jnp.sqrt(weights)[:, None], _COMPONENTS)[1]
    whole = directions if kept is None else jnp.zeros((size, _COMPONENTS), X.dtype).at[kept].set(directions)
    return Basis((whole,)), flat @ directions


def full_rank(space: Space, weights: Weights) -> Space:
    components, scores = principal_components(space.driver.samples.X, weights)  # type: ignore[attr-defined]
    return space._replace(driver=space.driver.on(scores), components=on_host(components))
