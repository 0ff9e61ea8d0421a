"""What the user asked a search for."""

from collections.abc import Sequence
from typing import NamedTuple

from ..solve import Penalty
from ..tensor.models import Rank


class Settings(NamedTuple):
    """Each mode has "auto", "learned", a family's name or a Penalty; `ranks` are tried in order."""

    penalties: tuple[str | Penalty, ...]
    nonneg: tuple[bool, ...]
    ranks: Sequence[Rank]
    criterion: str
    method: str
    max_sweeps: int
    tol: float
    seed: int
    adapt_delta: bool
    likely_rank: int = 3
    outer_folds: bool = True
    nonlinear: bool = False

    @property
    def headroom(self) -> int:
        """The highest rank that the search will probably try, or 0 if it tries only one."""
        return max(3, self.likely_rank + 1) if len(self.ranks) > 1 else 0

    @property
    def fixed_modes(self) -> list[bool]:
        """Which modes have a penalty with nothing to tune."""
        return [isinstance(asked, Penalty) for asked in self.penalties]

    @property
    def is_tuned(self) -> bool:
        return len(self.ranks) > 1 or not all(self.fixed_modes)

    @property
    def fixed_penalties(self) -> list[Penalty]:
        """Each mode's given penalty, or only its constraint if its weights are tuned."""
        pairs = zip(self.penalties, self.nonneg, strict=True)
        return [asked if isinstance(asked, Penalty) else Penalty(nonneg=flag) for asked, flag in pairs]

    def modes_with(self, *names: str) -> list[int]:
        return [mode for mode, asked in enumerate(self.penalties) if isinstance(asked, str) and asked in names]
