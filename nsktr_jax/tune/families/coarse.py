"""From a table on a coarse copy to the samples' full size, at which only the strength is tuned again.

It cannot carry over: the copy's few entries stand in for a penalty, and the detail that it lacks counts as noise.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ...tensor.basis import Basis, coarse_basis
from ...tensor.models import Model
from ...tensor.shapes import Flag, Matrix, Scalar
from ..scores import Margin, is_better
from ..table import POINTS, Path, Point, Table, Walk, begun, bookkeeping, tabulate, unscored
from ..task import Task
from .candidates import CLIFF, FINE_STEP
from .menu import Layout, Menu
from .points import Fitter, Step, weights_for
from .weights import TermWeights

# Either gain over a constant shows that a copy has not lost the signal. A few groups make even a large one unsure.
_SURE_GAIN = Margin(errors=2)
_LARGE_GAIN = Margin(fraction=0.2)
# Points are costly at full size, so a gain of this part of a constant's loss, which R² would not show, ends the path.
_SLIGHT = 1e-6


def _expanded(model: Model, weights: TermWeights, coarse: tuple[int, ...], shape: tuple[int, ...]) -> Model:
    """A model of the coarse copy as one of samples of this shape."""

    def expansion(runs: np.ndarray | None, smooth: Scalar) -> Matrix | None:
        if runs is None:
            return None
        # The steps between runs would count as roughness, so a smooth mode joins the runs' centres instead.
        entries = np.arange(len(runs))
        joined = np.stack([np.interp(entries, entries @ runs**2, unit) for unit in np.diag(runs.max(0))], 1)
        return jnp.where(smooth > 0, joined.astype(runs.dtype), runs)

    runs = coarse_basis(shape, coarse, weights.values.dtype).matrices
    return Basis(tuple(map(expansion, runs, weights.values[:, 3]))).lift(model)


@functools.partial(bookkeeping, static_argnames=("coarse", "full"))
def _opening(best: Point, task: Task, menu: Menu, coarse: Layout, full: Layout) -> Walk:
    setting = best.setting
    models = jax.vmap(lambda model: _expanded(model, setting.weights, coarse.shape, full.shape))(best.estimates.model)
    origin = unscored(task, best.rank_index, setting, best.estimates._replace(model=models))
    weights = weights_for(origin, setting.options, best.strength, task, menu, full)
    setting = setting._replace(step=jnp.int32(Step.FULL_SIZE), weights=weights, starts=jnp.int32(0))
    path = Path(
        origin=origin._replace(strength=best.strength, setting=setting),
        strength=best.strength,
        factor=FINE_STEP,
        points=POINTS * best.is_scored,
        patience=1,
        slight=_SLIGHT * abs(task.constant_scores().loss),
        cliff=CLIFF,
        margin=Margin(),
    )
    return begun(path)


def at_full_size(table: Table, coarse: Layout, fitter: Fitter) -> Table:
    """The coarse table, with one more path on the fitter's samples, whose best point becomes the table's."""
    walk = _opening(table.best, fitter.task, fitter.menu, coarse=coarse, full=fitter.layout)
    return tabulate(table._replace(best=walk.best), np.zeros(1), lambda *_: walk, fitter.fit, "cv")


@bookkeeping
def explains_nothing(task: Task, best: Point) -> Flag:
    constant = task.constant_scores()
    return ~is_better(best.scores, constant, _SURE_GAIN) & ~is_better(best.scores, constant, _LARGE_GAIN)
