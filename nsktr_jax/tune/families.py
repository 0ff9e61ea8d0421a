"""Families of penalties, and how a strength becomes weights.

At a balanced optimum every mode's penalty has the same derivative in the mode's scale. That is the *strength*.
It is in the objective's units, so it means the same for every family, and for any units of X and y.
The functions here take NumPy arrays, or traced ones.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..solve import MCP, SCAD, Group, Penalty, Prior
from ..solve.penalty import is_unpenalised, named_weights
from ..tensor.models import Model, Tucker
from ..tensor.shapes import library


class Family(NamedTuple):
    """What part of the strength goes to each term. `further` is for a term of the given `kind`, or a prior."""

    l1: float = 0
    tv: float = 0
    ridge: float = 0
    smooth: float = 0
    further: float = 0
    kind: Any = None

    @property
    def assumes_order(self) -> bool:
        return self.tv + self.smooth > 0

    @property
    def kinks(self) -> bool:
        return self.l1 + self.tv > 0 or isinstance(self.kind, type)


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
_VARIANTS = {
    "auto": (NAMED["ridge"], _SPARSE, NAMED["smooth"], NAMED["tv"], Family(l1=0.35, tv=0.6, ridge=0.05)),
    "elastic_net": (NAMED["elastic_net"], _SPARSE, Family(l1=0.1, ridge=0.9)),
    "fused": (NAMED["fused"], Family(l1=0.05, tv=0.95), Family(l1=0.8, tv=0.2)),
}


def options(penalty: str | Penalty, length: int, prior: Prior | None = None) -> Sequence[Family | Penalty]:
    """What a mode may be given, if its user asks for this penalty and this prior was learned for it."""
    if isinstance(penalty, Penalty):
        return (penalty,)
    learned = [Family(further=1, kind=prior)] * (prior is not None)
    if penalty == "learned":
        families = [*learned, Family(l1=0.5, further=0.5, kind=prior), Family(tv=0.5, further=0.5, kind=prior)]
    else:
        families = [*(_VARIANTS.get(penalty) or [NAMED[penalty]]), *learned * (penalty == "auto")]
    return [one for one in families if penalty not in ("auto", "learned") or length > 2 or not one.assumes_order]


def _penalty(family: Family, strength: Any, factors: Any, explained: Any, nonneg: bool) -> Penalty:
    """The weights under which a stack of such factors, (F, I, R), has this strength."""
    xp, steps, length = library(factors), factors[:, 1:] - factors[:, :-1], factors.shape[1]
    further = xp.linalg.norm(factors, axis=2, keepdims=True) if family.kind is Group else abs(factors)
    further = family.kind.operator(factors.swapaxes(1, 2)) ** 2 if isinstance(family.kind, Prior) else further
    unit = xp.stack(
        [xp.median(costs.sum((1, 2))) for costs in (abs(factors), abs(steps), factors**2, steps**2, further)]
    )
    # A factor that is flat for now must not call for an infinite weight.
    floor = xp.stack([0 * unit[0], 0.2 * unit[0] / length, 0 * unit[0], 0.2 * unit[2] / length**2, 0 * unit[0]])
    weights = xp.asarray(family[:5], unit.dtype) / xp.maximum(xp.maximum(unit, floor), 1e-30)
    *plain, weight = strength * weights / xp.maximum(weights @ unit, 0.05)
    if isinstance(family.kind, Prior):
        return Penalty(*plain, nonneg=nonneg, terms=(family.kind._weighted(weight),))  # type: ignore[misc]
    # Shrinking a factor to nothing would give back what the model explains, which tells its mean curvature.
    shape = {} if family.kind is Group else {"curvature": 2 * explained / unit[2]}
    return Penalty(*plain, nonneg=nonneg, terms=() if family.kind is None else family.kind(weight, **shape))  # type: ignore[misc]


def _rescaled_factors(models: Model, families: Sequence[Family | Penalty], strength: Any) -> list[Any]:
    """The factors once the blocks whose scale is not tuned have taken theirs."""
    factors, xp = list(models.factors), library(models.factors[0])
    taker = next(mode for mode, family in enumerate(families) if isinstance(family, Family))
    norms = [
        xp.linalg.norm(factor, axis=1, keepdims=True)
        for factor, family in zip(factors, families, strict=True)
        if isinstance(family, Penalty) and is_unpenalised(family)
    ]
    if isinstance(models, Tucker):
        # The core has a ridge of 1, so its strength is its squared norm.
        size = xp.linalg.norm(models.core.reshape(len(models.core), 1, -1), axis=2, keepdims=True)
        excess = size * math.prod(norm.max(2, keepdims=True) for norm in norms) / strength**0.5
        return [factor * excess ** (1 / (len(factors) - len(norms))) for factor in factors]
    factors[taker] = factors[taker] * math.prod(norms)
    return factors


def calibrated(
    families: Sequence[Family | Penalty],
    strength: Any,
    models: Model,
    explained: Any,
    nonneg: Sequence[bool],
    shape: tuple[int, ...],
) -> list[Penalty]:
    """The penalties under which a stack of models, which lower the loss by `explained`, has this strength.

    `shape` is the samples'. The outputs of a joint model count as further components.
    """
    factors = [
        factor.reshape(len(factor), -1, length, factor.shape[2]).swapaxes(1, 2).reshape(len(factor), length, -1)
        for factor, length in zip(_rescaled_factors(models, families, strength), shape, strict=True)
    ]
    return [
        family if isinstance(family, Penalty) else _penalty(family, strength, factor, explained, flag)
        for family, factor, flag in zip(families, factors, nonneg, strict=True)
    ]


def weight_multiple(families: Sequence[Family | Penalty], tucker: bool, factor: Any) -> Any:
    """What the tuned weights are multiplied by for `factor` times the strength, the blocks' geometric mean."""
    tuned = sum(isinstance(family, Family) for family in families)
    blocks = tucker + sum(isinstance(family, Family) or not is_unpenalised(family) for family in families)
    return factor ** (blocks / tuned)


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
