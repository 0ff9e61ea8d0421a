"""The shapes of the arrays that many modules pass around."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Matrix: TypeAlias = Float[Array, "rows columns"]
Tensor: TypeAlias = Float[Array, "*modes"]
# X, or a chunk of it.
Batch: TypeAlias = Float[Array, "samples ..."]
Weights: TypeAlias = Float[Array, " samples"]
FoldWeights: TypeAlias = Float[Array, "folds samples"]
# y or η. Several outputs have a row each.
Predictor: TypeAlias = Float[Array, "*outputs samples"]
# The intercept's column and the covariates, and their coefficients.
Unpenalised: TypeAlias = Float[Array, "samples unpenalised"]
Offsets: TypeAlias = Float[Array, "*outputs unpenalised"]
# A block as the solver holds it: a row for each component, and output after output if it has several.
Rows: TypeAlias = Float[Array, "components length"]
# A block's design, with a matrix for each output if they share the block.
Design: TypeAlias = Float[Array, "*outputs samples entries"]


def library(array: object) -> Any:
    """For code that runs under a trace, and also on small arrays on the host, where it need not be compiled."""
    return jnp if isinstance(array, jax.Array) else np
