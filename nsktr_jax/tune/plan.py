"""What a search will try, and at which sizes. It follows from shapes and arguments, and never from the values in X.

Each mode's penalty is "auto", "learned", a family's name, or a Penalty. "auto" has two readings, each with a route of
its own: first "learned", and then the mode's best family.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax

from ..solve import Loss, Penalty
from ..solve.penalty import is_quadratic, is_unpenalised
from ..tensor.basis import ALWAYS_HELD, halved
from ..tensor.models import Rank
from ..tensor.outputs import longest_mode
from ..tensor.shapes import padded_count
from .families.candidates import path_table
from .families.menu import NAMED, Family, Layout, Mode, options_of
from .families.route import FamilyRoute, Tabulate
from .priors.plan import PriorPlan, prior_ranks
from .priors.route import PriorRoute
from .sketch import sketch_shape
from .tuning_set import Sizes

MAX_AUTO_RANK = 10

# Families are tuned on a coarse copy if a sample has more entries than the first number. It has about the second.
_LARGE_SAMPLE = 2**16
_COARSE_SAMPLE = 2**14
# If it is smooth, a mode of at least the first length is halved for tuning, to no less than the second.
_LONG = 96
_SHORTEST_SMOOTH = 24
# No mode is summed down to fewer entries than the first number. One of more than the second is left as it is.
_SHORTEST_COARSE = 16
_LONGEST_COARSENED = 2**12
# The samples that are tuned on: at least so many, at most so many, and with a sketch of at most so many numbers.
_LEAST_ROWS = 2**10
_MOST_ROWS = 2**15
_SKETCH_NUMBERS = 2**25

Asked = str | Penalty
Route = PriorRoute | FamilyRoute


class Settings(NamedTuple):
    """What the user asked for.

    Parameters
    ----------
    penalties, nonneg : one for each mode
    ranks : from the lowest up
    criterion : what a higher rank must improve: "cv", or a BIC
    adapts_threshold : whether Huber's threshold is to be found
    recorded : the length of the final fit's history
    tabulate, learns : what fills the families' table; and whether "auto" may stand for learned priors
    nonlinear : whether kernels will follow
    """

    penalties: tuple[Asked, ...]
    nonneg: tuple[bool, ...]
    ranks: tuple[Rank, ...]
    intercept: bool
    adapts_threshold: bool
    recorded: int
    criterion: str = "cv"
    tabulate: Tabulate = path_table
    learns: bool = True
    nonlinear: bool = False

    @property
    def fixed(self) -> tuple[Penalty | None, ...]:
        return tuple(asked if isinstance(asked, Penalty) else None for asked in self.penalties)

    @property
    def is_tuned(self) -> bool:
        return len(self.ranks) > 1 or bool(self.modes_with("auto", "learned", *NAMED))

    def modes_with(self, *names: str) -> tuple[int, ...]:
        return tuple(mode for mode, asked in enumerate(self.penalties) if isinstance(asked, str) and asked in names)


class Plan(NamedTuple):
    """It is static, so each plan has programs of its own.

    Parameters
    ----------
    routes : in the order in which they run. Each later one runs only if those before it leave room.
    raises_classes : whether the classes' own factors are fitted freely, and then raised to nonnegative ones
    """

    sizes: Sizes
    priors: PriorPlan
    routes: tuple[Route, ...]
    raises_classes: bool

    @property
    def classes(self) -> bool:
        return self.priors.classes


def ranks_up_to(largest: int, shape: tuple[int, ...], tucker: bool) -> list[Rank]:
    """The ranks from 1 to `largest` that a tensor of this shape can have."""
    ranks = range(1, min(largest, math.prod(shape) // max(shape)) + 1)
    if not tucker:
        return list(ranks)
    return list(dict.fromkeys(tuple(min(rank, length) for length in shape) for rank in ranks))


def _kept_modes(shape: tuple[int, ...], settings: Settings) -> list[int]:
    """Those that are never coarser in a copy. Fixed weights are for one length, and other searches judge entries."""
    return [
        mode
        for mode, fixed in enumerate(settings.fixed)
        if fixed is not None or shape[mode] > _LONGEST_COARSENED or settings.tabulate is not path_table
    ]


def _shape_if_large(shape: tuple[int, ...], settings: Settings) -> tuple[int, ...]:
    """That of a sample in the families' copy."""
    if math.prod(shape) <= _LARGE_SAMPLE:
        return shape
    return halved(shape, _COARSE_SAMPLE, _SHORTEST_COARSE, _kept_modes(shape, settings))


def _shape_if_smooth(shape: tuple[int, ...], settings: Settings) -> tuple[int, ...]:
    """The shape to tune at if the long modes turn out smooth. A vector has no rank or start to settle there."""
    if len(shape) == 1 or settings.criterion != "cv":
        return shape
    kept = _kept_modes(shape, settings)
    return tuple(
        length if mode in kept or length < _LONG else halved([length], 0, _SHORTEST_SMOOTH)[0]
        for mode, length in enumerate(shape)
    )


def _is_known(penalty: Penalty) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(penalty))


def _mode(asked: Asked, nonneg: bool, length: int) -> tuple[Mode, tuple[Family, ...]]:
    """The mode, and the families that it may be given."""
    if isinstance(asked, Penalty):
        is_known = _is_known(asked)
        is_free = is_known and is_unpenalised(asked)
        return Mode(False, is_free, None, nonneg, is_known and is_quadratic(asked), in_basis=False), ()
    in_basis = asked == "learned" and not nonneg
    options = (NAMED["ridge"],) if in_basis else options_of(asked, length)
    is_smooth = not (nonneg or any(option.has_kinks for option in options))
    return Mode(True, False, options[0].kind, nonneg, is_smooth, in_basis), options


def _family_route(
    settings: Settings, loss: Loss, priors: PriorPlan, coarse: tuple[int, ...], is_optional: bool
) -> FamilyRoute:
    shape = priors.shape
    modes, options = zip(*map(_mode, settings.penalties, settings.nonneg, shape), strict=True)
    # ADMM also takes a loss with a kink, any terms that another search may add, and the unit ball of a lone free mode.
    needs_admm = bool(loss._split) or settings.tabulate is not path_table
    has_ball = not all(mode.is_free for mode in modes)
    modes = tuple(
        mode._replace(is_quadratic=False) if needs_admm or (has_ball and mode.is_free) else mode for mode in modes
    )

    def layout(lengths: Sequence[int]) -> Layout:
        lengths = [priors.basis_shape[index] if mode.in_basis else lengths[index] for index, mode in enumerate(modes)]
        return Layout(
            tuple(lengths), shape, modes, settings.ranks, settings.criterion, priors.classes, priors.intercept
        )

    return FamilyRoute(
        layout=layout(coarse),
        full=layout(shape)._replace(is_rank_chosen=layout(coarse) != layout(shape)),
        options=options,
        priors=priors if settings.modes_with("learned") else None,
        is_optional=is_optional,
        adapts_threshold=settings.adapts_threshold,
        recorded=settings.recorded,
        tabulate=settings.tabulate,
    )


def _family_routes(
    settings: Settings, loss: Loss, priors: PriorPlan, copy: tuple[int, ...], is_optional: bool = False
) -> list[Route]:
    """The route at full size, after any on a coarser grid. `copy` is the shape of a sample in the families' copy."""
    full = _family_route(settings, loss, priors, priors.shape, is_optional)
    if copy != priors.shape:
        coarse = _family_route(settings, loss, priors, copy, is_optional)
        return [coarse] if coarse.priors else [coarse, full]
    modes = zip(full.layout.modes, priors.shape, _shape_if_smooth(priors.shape, settings), strict=True)
    grid = tuple(whole if mode.in_basis else length for mode, whole, length in modes)
    if grid == priors.shape:
        return [full]
    coarse = _family_route(settings, loss, priors, grid, is_optional)
    # With priors, the two stand for each other. Without, the second is also what the first falls back on.
    return [coarse._replace(grid=grid), full._replace(grid=grid) if full.priors else full]


def _routes(settings: Settings, loss: Loss, priors: PriorPlan, copy: tuple[int, ...]) -> list[Route]:
    routes: list[Route] = []
    auto, asks_for_priors = settings.modes_with("auto"), bool(settings.modes_with("learned"))
    if asks_for_priors or (auto and settings.learns):
        are_all = len(priors.modes) == len(priors.shape) and not any(settings.nonneg)
        if are_all and settings.tabulate is path_table:
            asked = settings.ranks[0] if len(settings.ranks) == 1 else None
            routes.append(PriorRoute(priors, asked, is_optional=not asks_for_priors))
        else:
            penalties = tuple("learned" if mode in auto else asked for mode, asked in enumerate(settings.penalties))
            routes += _family_routes(settings._replace(penalties=penalties), loss, priors, copy, not asks_for_priors)
    if auto or not asks_for_priors:
        routes += _family_routes(settings, loss, priors, copy)
    return routes


def make_plan(shape: tuple[int, ...], count: int, loss: Loss, classes: bool, settings: Settings) -> Plan:
    """The plan for `count` samples of this shape."""
    # Under the constraint, ADMM would creep along the direction that all classes share.
    mode = longest_mode(shape)
    is_smooth = mode in settings.modes_with("auto", "learned", "ridge", "smooth")
    raises_classes = loss._couples_outputs and settings.nonneg[mode] and is_smooth
    if raises_classes:
        settings = settings._replace(nonneg=tuple(flag and other != mode for other, flag in enumerate(settings.nonneg)))

    ranks, averages = prior_ranks(shape, settings.ranks, settings.criterion)
    priors = PriorPlan(
        shape=shape,
        padded=padded_count(min(count, _LEAST_ROWS)),
        modes=settings.modes_with("auto", "learned"),
        ranks=ranks,
        averages=averages,
        criterion=settings.criterion,
        classes=classes,
        intercept=settings.intercept,
        adapts_threshold=settings.adapts_threshold,
        recorded=settings.recorded,
    )
    coarse = _shape_if_large(shape, settings)
    routes = tuple(_routes(settings, loss, priors, coarse))

    has_families = any(isinstance(route, FamilyRoute) for route in routes)
    is_sketched = settings.nonlinear or (bool(priors.modes) and settings.learns)
    is_surveyed = is_sketched or any(isinstance(route, FamilyRoute) and route.grid for route in routes)
    affordable = [_MOST_ROWS]
    if has_families:
        affordable.append(ALWAYS_HELD // math.prod(coarse))
    if is_sketched:
        affordable.append(_SKETCH_NUMBERS // math.prod(sketch_shape(shape)))
    sizes = Sizes(shape, max(min(affordable), _LEAST_ROWS), coarse if has_families else None, is_surveyed, is_sketched)
    return Plan(sizes, priors, routes, raises_classes)
