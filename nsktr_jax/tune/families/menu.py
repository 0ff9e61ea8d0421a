"""The families of penalties, and which of them each mode may be given."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...solve import MCP, SCAD, Group, Penalty, Prior
from ...solve.penalty import named_weights
from ...tensor.models import Rank
from ...tensor.shapes import Numbers, library

# Ranks are computed at the first of these that holds them, so that they share programs.
_CAPACITIES = (3, 6, 10)
# Once the rank has been chosen, only one program is compiled. The commonest rank then need not pay for three.
_CAPACITIES_OF_CHOSEN = (1, *_CAPACITIES)
MOST_OPTIONS = 5


class Family(NamedTuple):
    """What part of the strength goes to each term. `further` is for a term of the class `kind`."""

    l1: float = 0
    tv: float = 0
    ridge: float = 0
    smooth: float = 0
    further: float = 0
    kind: Any = None

    @property
    def has_kinks(self) -> bool:
        return self.l1 + self.tv > 0 or self.kind not in (None, Prior)


# Under differences alone a flat column costs nothing, nor does a large one under SCAD or MCP, so the fit
# would have no minimum. A little ridge gives it one.
NAMED = {
    "ridge": Family(ridge=1),
    "smooth": Family(smooth=0.9, ridge=0.1),
    "tv": Family(tv=0.95, ridge=0.05),
    "lasso": Family(l1=1),
    "elastic_net": Family(l1=0.5, ridge=0.5),
    "fused": Family(l1=0.3, tv=0.7),
    "group": Family(further=1, kind=Group),
    "scad": Family(further=0.9, ridge=0.1, kind=SCAD),
    "mcp": Family(further=0.9, ridge=0.1, kind=MCP),
}
TUNED = ("auto", "learned", *NAMED)
_SPARSE = Family(l1=0.9, ridge=0.1)
_OPTIONS = {
    "auto": (NAMED["ridge"], _SPARSE, NAMED["smooth"], NAMED["tv"], Family(l1=0.35, tv=0.6, ridge=0.05)),
    "learned": (
        Family(further=1, kind=Prior),
        Family(l1=0.5, further=0.5, kind=Prior),
        Family(tv=0.5, further=0.5, kind=Prior),
    ),
    "elastic_net": (NAMED["elastic_net"], _SPARSE, Family(l1=0.1, ridge=0.9)),
    "fused": (NAMED["fused"], Family(l1=0.05, tv=0.95), Family(l1=0.8, tv=0.2)),
}


def options_of(name: str, length: int) -> tuple[Family, ...]:
    """What a mode of this length may be given, if its user asks for the penalty of this name."""
    options = _OPTIONS.get(name) or (NAMED[name],)
    if name in ("auto", "learned") and length <= 2:
        return tuple(option for option in options if not option.tv + option.smooth)
    return options


def assumes_order(parts: Float[Numbers, "... 5"]) -> Any:
    """Whether a family with these parts has `tv` or `smooth`."""
    return parts[..., 1] + parts[..., 3] > 0


class Mode(NamedTuple):
    """What a program must know of a mode's penalty.

    Parameters
    ----------
    is_tuned, is_free : whether it has a family; and whether it is known to have no penalty at all
    kind : the class of its family's further term
    is_quadratic : whether its block needs no ADMM step
    in_basis : whether it is projected onto its prior's basis, in which that prior is a ridge
    """

    is_tuned: bool
    is_free: bool
    kind: Any
    nonneg: bool
    is_quadratic: bool
    in_basis: bool


class Layout(NamedTuple):
    """All that is static in a search of families. Which families they are is not, so they share programs.

    Parameters
    ----------
    shape : that of the samples that are fitted, which may be a projection of those of `whole_shape`
    is_rank_chosen : whether a search on a coarse copy comes before any fit in this layout
    """

    shape: tuple[int, ...]
    whole_shape: tuple[int, ...]
    modes: tuple[Mode, ...]
    ranks: tuple[Rank, ...]
    criterion: str
    classes: bool
    intercept: bool
    is_rank_chosen: bool = False

    @property
    def is_tuned(self) -> bool:
        return any(mode.is_tuned for mode in self.modes)

    @property
    def _counts(self) -> tuple[int, ...]:
        return _CAPACITIES_OF_CHOSEN if self.is_rank_chosen else _CAPACITIES

    @property
    def capacities(self) -> list[Rank]:
        return list(dict.fromkeys(self.ranks[min(count, len(self.ranks)) - 1] for count in self._counts))

    def capacity_index(self, rank_index: Any) -> Any:
        return sum(rank_index >= count for count in self._counts[: len(self.capacities) - 1])


class Menu(NamedTuple):
    """For each mode: the `parts` of each family that it may be given, any `fixed` penalty, and any prior as a term."""

    parts: Float[Numbers, "modes options 5"]
    fixed: tuple[Penalty | None, ...]
    priors: tuple[Prior | None, ...]


def parts_of(options: Sequence[Sequence[Family]], dtype: Any) -> Float[np.ndarray, "modes options 5"]:
    parts = np.zeros((len(options), MOST_OPTIONS, 5), dtype)
    for mode, families in enumerate(options):
        for option, family in enumerate(families):
            parts[mode, option] = family[:5]
    return parts


def describe(penalties: Sequence[Penalty]) -> str:
    """The terms in use on each mode, such as "tv+ridge | ridge"."""
    used = ([name for name, weight in named_weights(penalty) if np.any(weight)] for penalty in penalties)
    return " | ".join("+".join(sorted(names, key=lambda name: name == "ridge")) or "none" for names in used)


def weight_columns(penalties: Sequence[Penalty]) -> dict[str, Any]:
    """Each mode's mean weights, under names such as "tv_0"."""
    return {
        f"{name}_{mode}": library(weight).sum(weight) / max(np.size(weight), 1)
        for mode, penalty in enumerate(penalties)
        for name, weight in named_weights(penalty)
    }
