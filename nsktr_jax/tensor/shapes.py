"""The shapes of the arrays that many modules pass around."""

import math
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

# Much of the code runs on a device, under a trace and on the host alike, which a type checker cannot follow.
if TYPE_CHECKING:
    Numbers: TypeAlias = Any
else:
    Numbers = Array | np.ndarray

Scalar: TypeAlias = Float[Numbers, ""]
Flag: TypeAlias = Bool[Numbers, ""]
Count: TypeAlias = Int[Numbers, ""]
Matrix: TypeAlias = Float[Numbers, "rows columns"]
Tensor: TypeAlias = Float[Numbers, "*modes"]
# X, or a chunk of it.
Batch: TypeAlias = Float[Numbers, "samples ..."]
Weights: TypeAlias = Float[Numbers, " samples"]
FoldWeights: TypeAlias = Float[Numbers, "folds samples"]
# y or η. Several outputs have a row each.
Predictor: TypeAlias = Float[Numbers, "*outputs samples"]
# The intercept's column and the covariates, and their coefficients.
Unpenalised: TypeAlias = Float[Numbers, "samples unpenalised"]
Offsets: TypeAlias = Float[Numbers, "*outputs unpenalised"]
# A block as the solver holds it: a row for each component, and output after output if it has several.
Rows: TypeAlias = Float[Numbers, "components length"]
# A block's design, with a matrix for each output if they share the block.
Design: TypeAlias = Float[Numbers, "*outputs samples entries"]


def padded_count(count: int, devices: int = 1) -> int:
    """Rows of zero weight round the count up, so that data sets of about one size share a compilation."""
    step = 64 if count <= 128 else max(32, 2 ** (count.bit_length() - 4))
    return math.ceil(math.ceil(count / step) * step / devices) * devices


def library(array: object) -> Any:
    """For code that runs under a trace, and also on small arrays on the host, where it need not be compiled."""
    return jnp if isinstance(array, jax.Array) else np
