"""What each component adds to a sample's η."""

import itertools

import numpy as np
from jaxtyping import Float

from ...tensor.decomposition import multiplied
from ...tensor.models import Model, Tucker


def scores_of(model: Model, X: Float[np.ndarray, "samples ..."]) -> Float[np.ndarray, "samples components"]:
    """⟨X, component⟩. A Tucker model has a component for each entry of its core, in the order of `core.ravel()`."""
    if isinstance(model, Tucker):
        projected = multiplied(np.moveaxis(X, 0, -1), [factor.T for factor in model.factors])
        return (projected * np.asarray(model.core)).reshape(len(X), -1)
    modes = range(len(model.factors))
    samples, components = len(modes), len(modes) + 1
    factors = itertools.chain.from_iterable((model.factors[mode], [mode, components]) for mode in modes)
    return np.einsum(X, [samples, *modes], *factors, [samples, components], optimize=True)
