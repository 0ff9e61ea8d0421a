"""The candidates of the families, in the order in which they are tried.

at each rank:  a path grown from the rank below, a fresh one that assumes no order, and a fresh one that does
then:          each other family on all modes at once, and on one mode at a time
last:          finer steps around the best strength
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ...solve import FROM_DATA, SMOOTH, Prior
from ...tensor.looping import select
from ...tensor.shapes import Count, Flag, Numbers
from ..scores import Margin
from ..table import POINTS, Path, Point, Table, Walk, begun, bookkeeping, slight_gain, tabulate
from ..task import Task
from .menu import MOST_OPTIONS, NAMED, Family, Layout, Menu, assumes_order
from .points import Fitter, Setting, Step, blank_table, weights_for

# The points of a path are this many times apart, and those of the finer steps.
_STEP = 4.0
FINE_STEP = 2.0
# A cliff must lose so many standard errors.
CLIFF = 2.0

# A higher rank must gain about what the coarse steps leave to gain at the lower one.
HIGHER_RANK = Margin(errors=1, fraction=0.02)
# Other terms must gain, or they would chase noise. But order is assumed only where held-out samples show it.
_OTHER_TERMS = Margin(errors=1)
_LESS_ORDER = Margin(errors=-0.5, fraction=-np.inf)
_ANY_GAIN = Margin()
_ALWAYS = Margin(fraction=-np.inf)

# In place of a mode's option: that of the best point so far.
_AS_BEST = -1

Options = Sequence[Sequence[Family]]


class Candidate(NamedTuple):
    step: Any
    rank_index: Any
    options: Any
    starts: Any


class FamilyScope(NamedTuple):
    """Whether `any` candidate is tried; and whether they are only those of this rank and these options."""

    any: Flag
    inherits: Flag
    rank_index: Count
    options: Int[Numbers, " modes"]


def _starts(layout: Layout) -> int:
    """How many a lone path compares. One mode has but one minimum, and beyond matrices no start is sure."""
    return min(len(layout.shape), 3) if layout.is_tuned or len(layout.shape) == 1 else 3


def candidates_of(options: Options, layout: Layout) -> Candidate:
    """A stack of them."""
    as_best = (_AS_BEST,) * len(options)
    unordered = (0,) * len(options)
    ordered = tuple(families.index(NAMED["smooth"]) if NAMED["smooth"] in families else 0 for families in options)
    paths = dict.fromkeys([unordered, ordered])
    candidates = []
    for rank_index in range(len(layout.ranks)):
        if rank_index:
            candidates.append(Candidate(Step.GROWN, rank_index, as_best, 1))
        candidates += [
            Candidate(Step.FRESH, rank_index, path, 1 if len(paths) > 1 else _starts(layout)) for path in paths
        ]

    on_all_modes = [
        tuple(families.index(family) if family in families else _AS_BEST for families in options)
        for family in max(options, key=len)
    ]
    on_one_mode = [
        (*as_best[:mode], option, *as_best[mode + 1 :])
        for mode, families in enumerate(options)
        for option in range(len(families))
    ]
    changes = dict.fromkeys([*on_all_modes, *on_one_mode])
    if any(len(families) > 1 for families in options):
        # The best point is fitted again first, so that a rival gains nothing from its extra sweeps.
        candidates += [Candidate(Step.TERMS, 0, changed, 0) for changed in (as_best, *changes)]
    if layout.is_tuned:
        candidates.append(Candidate(Step.STRENGTH, 0, as_best, 0))
    return Candidate(*(np.array(column, np.int32) for column in zip(*candidates, strict=True)))


def _is_ordered(options: Array, menu: Menu) -> Flag:
    return assumes_order(menu.parts[jnp.arange(len(options)), options])


def _new_path(candidate: Candidate, options: Array, best: Point, blank: Point, menu: Menu, layout: Layout) -> Path:
    is_grown = candidate.step == Step.GROWN
    is_higher = best.is_scored & (candidate.rank_index > best.rank_index)
    is_smooth = _is_ordered(options, menu).any() | any(mode.kind is Prior for mode in layout.modes)
    setting = blank.setting._replace(
        step=candidate.step,
        options=options,
        starts=candidate.starts,
        first=jnp.where(~is_grown & (is_smooth | (not layout.is_tuned)), SMOOTH, FROM_DATA).astype(jnp.int32),
    )
    estimates = select(is_grown, best.estimates, blank.estimates)
    # The climb ends at the first rank that does not help.
    is_wanted = ~best.is_scored | (candidate.rank_index <= best.rank_index + 1)
    most = jnp.where(best.is_scored & (candidate.rank_index > 0), _STEP * best.strength, jnp.inf)
    return Path(
        origin=blank._replace(rank_index=candidate.rank_index, setting=setting, estimates=estimates),
        strength=most if layout.is_tuned else np.nan,
        factor=1 / _STEP,
        points=is_wanted * (POINTS if layout.is_tuned else 1),
        patience=2,
        slight=0,
        cliff=CLIFF,
        margin=Margin(*(jnp.where(is_higher, *parts) for parts in zip(HIGHER_RANK, _ANY_GAIN, strict=True))),
    )


def _other_terms(
    candidate: Candidate, options: Array, best: Point, blank: Point, task: Task, menu: Menu, layout: Layout
) -> Path:
    """One point, at the best one's strength. The modes that keep their family keep their weights."""
    old: Setting = best.setting
    is_changed = options != old.options
    is_repeat = (candidate.options == _AS_BEST).all()
    weights = weights_for(best, options, best.strength, task, menu, layout)
    weights = old.weights._replace(values=jnp.where(is_changed[:, None], weights.values, old.weights.values))
    setting = old._replace(step=candidate.step, options=options, weights=weights, starts=candidate.starts)
    drops_order = (_is_ordered(old.options, menu) & ~_is_ordered(options, menu)).any()
    margins = zip(_ALWAYS, _LESS_ORDER, _OTHER_TERMS, strict=True)
    return Path(
        origin=best._replace(setting=setting, scores=blank.scores),
        strength=best.strength,
        factor=1,
        points=is_repeat | is_changed.any(),
        patience=1,
        slight=0,
        cliff=CLIFF,
        margin=Margin(*(jnp.select([is_repeat, drops_order], parts[:2], parts[2]) for parts in margins)),
    )


def _finer_steps(candidate: Candidate, best: Point) -> Path:
    """These also extend a path that was cut off at its best point."""
    return Path(
        origin=best._replace(setting=best.setting._replace(step=candidate.step), ends_path=jnp.array(False)),
        strength=best.strength / FINE_STEP,
        factor=1 / FINE_STEP,
        points=POINTS,
        patience=1,
        slight=0,
        cliff=CLIFF,
        margin=_ALWAYS,
    )


@functools.partial(bookkeeping, static_argnames="layout")
def _opening(
    candidate: Candidate, best: Point, blank: Point, task: Task, menu: Menu, scope: FamilyScope, layout: Layout
) -> Walk:
    # An outer fold that inherits has one path, and then the finer steps.
    is_wanted = scope.any & (~scope.inherits | ~best.is_scored | (candidate.step == Step.STRENGTH))
    inherited = Candidate(jnp.int32(Step.FRESH), scope.rank_index, scope.options, jnp.int32(_starts(layout)))
    candidate = select(scope.inherits & ~best.is_scored, inherited, candidate)
    options = jnp.where(candidate.options == _AS_BEST, best.setting.options, candidate.options)

    walk = begun(_new_path(candidate, options, best, blank, menu, layout))
    if layout.is_tuned:
        terms = begun(_other_terms(candidate, options, best, blank, task, menu, layout))
        walk = select(candidate.step == Step.TERMS, terms, walk)
        walk = select(candidate.step == Step.STRENGTH, begun(_finer_steps(candidate, best)), walk)
    path = walk.path._replace(slight=slight_gain(task, layout.classes).astype(task.unit.dtype))
    return jax.tree.map(jnp.asarray, walk._replace(path=path, goes_on=walk.goes_on & is_wanted))


def most_points(layout: Layout) -> int:
    return (3 * len(layout.ranks) + 2) * POINTS + 2 + MOST_OPTIONS * (len(layout.modes) + 1)


def path_table(fitter: Fitter, options: Options, scope: FamilyScope) -> Table:
    """The table of all these candidates."""
    _, task, menu, _, layout, _ = fitter
    table = blank_table(task, layout=layout, most_points=most_points(layout))

    def opening(candidate: Candidate, best: Point) -> Walk:
        return _opening(candidate, best, table.best, task, menu, scope, layout=layout)

    return tabulate(table, candidates_of(options, layout), opening, fitter.fit, layout.criterion)
