"""What a search under learned priors will try, and at which sizes. It follows from shapes and arguments alone."""

from collections.abc import Sequence
from typing import NamedTuple

from ...tensor.models import Rank
from ...tensor.outputs import longest_mode
from ..sketch import most_surveyed, sketch_shape, within

# All ranks are computed at the size of the highest. Beside a full-rank model, higher ones add little.
_MOST_RANKS_IN_AN_AVERAGE = 3
_MOST_RANKS_ALONE = 6

# Of a mode among several, so many directions are left to the models once a prior has weighed them.
_KEPT = 64
# The most coordinates of one sample, however many samples there are.
MOST_COORDINATES = 2**14

# Priors are tried on a copy of the surveyed samples of this many numbers, of which a ridge sees the strongest.
_TRIAL_NUMBERS = 2**20
_RIDGE_NUMBERS = 2**18


class PriorPlan(NamedTuple):
    """It is static, so each plan has programs of its own.

    Parameters
    ----------
    shape : that of one sample
    padded : the number of samples, rounded up. Beyond a thousand it makes no difference.
    modes : those that learn a prior
    ranks : those of the low-rank candidates, from the lowest up. A vector has none.
    averages : whether candidates may be averaged, which raises the rank
    criterion : what a higher rank must improve: "cv", or a BIC
    classes : whether y holds classes
    intercept : whether the first unpenalised column is one
    adapts_threshold : whether Huber's threshold is to be found
    recorded : the length of the final fit's history
    """

    shape: tuple[int, ...]
    padded: int
    modes: tuple[int, ...]
    ranks: tuple[Rank, ...]
    averages: bool
    criterion: str
    classes: bool
    intercept: bool
    adapts_threshold: bool
    recorded: int

    @property
    def variants(self) -> int:
        """Classes are fitted in two variants: by least squares on their indicators, and by their likelihood."""
        return 2 if self.classes else 1

    @property
    def output_mode(self) -> int:
        return longest_mode(self.shape)

    @property
    def basis_shape(self) -> tuple[int, ...]:
        return basis_shape(self.shape)

    @property
    def surveyed(self) -> int:
        return min(self.padded, most_surveyed(self.shape))

    @property
    def trial_shape(self) -> tuple[int, ...]:
        return within(self.basis_shape, _TRIAL_NUMBERS / self.surveyed)

    @property
    def trial_columns(self) -> int:
        return _RIDGE_NUMBERS // self.surveyed


def prior_ranks(shape: Sequence[int], ranks: Sequence[Rank], criterion: str) -> tuple[tuple[Rank, ...], bool]:
    """Of the ranks that a user allows, those to try under priors; and whether their models may be averaged."""
    if len(shape) == 1:
        return (), True
    is_open = len(ranks) > 1 and isinstance(ranks[0], int) and criterion == "cv"
    return tuple(ranks[: _MOST_RANKS_IN_AN_AVERAGE if is_open else _MOST_RANKS_ALONE]), is_open


def basis_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """How many directions of each mode the models have."""
    sketched = sketch_shape(shape)
    if len(shape) == 1:
        return sketched
    return within([min(length, _KEPT) for length in sketched], MOST_COORDINATES)
