"""Monte Carlo sweeps: every method, on the data of every key, in every cell of a grid."""

import functools
import itertools
import math
import os
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..solve.arguments import positive_integer
from ..tensor.compiling import bookkeeping_jit, usable_cores, while_fitting
from ..tensor.components import estimation_error
from ..tensor.devices import by_rows, on_host
from ..tensor.looping import on_cores
from ..tensor.models import Model
from ..tensor.platforms import on_cpu
from ..tensor.precision import precise
from ..tensor.shapes import padded_count
from . import kept_fits
from .kept_fits import Fit, KeptFits
from .methods import Method, arguments_of, as_method, fitted

_OWN_COLUMNS = {"run", "method", "penalty", "bic", "objective", "sweeps", "converged", "seconds", "failed"}


class Cell(NamedTuple):
    """A point of the grid, but for the rank. `draw` takes a key's data, and pads its `samples` to this X and y."""

    draw: Callable[[Array], tuple]
    samples: int
    X: jax.ShapeDtypeStruct
    y: jax.ShapeDtypeStruct


class Row(NamedTuple):
    """One fit, and the columns that say which it is."""

    run: int
    cell: int
    method: Method
    labels: dict[str, Any]


def _cells(draw: Callable, points: list[dict[str, Any]], key_data: np.ndarray) -> list[Cell]:
    """Samples of no weight fill all cells up to one count, so that they share their programs."""

    # JAX remembers a trace by its function. These are new in each call, so they read the user's variables afresh.
    def drawn(point: dict[str, Any], key_data: Array) -> tuple:
        data = draw(jax.random.wrap_key_data(key_data), **point)
        if len(data) != 3:
            raise ValueError(f"draw must return X, y and the truth, but returns {len(data)} values.")
        return jnp.asarray(data[0]), jnp.asarray(data[1]), data[2]

    def filled(point: dict[str, Any], key_data: Array) -> tuple:
        X, y, truth = drawn(point, key_data)
        if len(y) != len(X):
            raise ValueError(f"draw gives {len(X)} samples, but a y of shape {y.shape}.")
        return *(jnp.concatenate([array, jnp.repeat(array[-1:], most - len(X), 0)]) for array in (X, y)), truth

    counts = [len(jax.eval_shape(functools.partial(drawn, point), key_data)[0]) for point in points]
    most = padded_count(max(counts))
    draws = [jax.jit(functools.partial(filled, point)) for point in points]
    return [Cell(one, count, *one.eval_shape(key_data)[:2]) for one, count in zip(draws, counts, strict=True)]


def _checked_grid(grid: Mapping[str, Any], methods: dict[Any, dict[str, Any]], rank: Any) -> dict[str, list]:
    if clash := grid.keys() & _OWN_COLUMNS:
        raise ValueError(f"The table has its own column {clash.pop()!r}: give the grid's axis another name.")
    for name, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"The grid's axis {name!r} must be a list of values, not {values!r}.")
    if "rank" in grid and (rank is not None or any("rank" in method for method in methods.values())):
        raise ValueError("The grid gives the rank, so neither monte_carlo nor a method may.")
    return {name: list(values) for name, values in grid.items()}


def _planned(
    draw: Callable, key_data: np.ndarray, methods: dict, grid: dict[str, list], shared: dict[str, Any]
) -> tuple[list[Cell], list[Row]]:
    """The rows go by run, then along the grid's axes, and last by method."""
    places = [dict(zip(grid, place, strict=True)) for place in np.ndindex(*map(len, grid.values()))]
    of_data = [tuple(index for name, index in place.items() if name != "rank") for place in places]
    points = [{name: grid[name][index] for name, index in place.items()} for place in places]
    distinct = dict(zip(of_data, points, strict=True))
    cells = _cells(
        draw, [{name: point[name] for name in point if name != "rank"} for point in distinct.values()], key_data[0]
    )
    of_a_run = []
    for where, point in zip(of_data, points, strict=True):
        index = list(distinct).index(where)
        padded, *sample = cells[index].X.shape
        options = shared | {name: point[name] for name in point.keys() & {"rank"}}
        for position, (name, own) in enumerate(methods.items()):
            method = as_method(own, options, (cells[index].samples, *sample), padded)
            of_a_run.append(Row(0, index, method, point | {"method": name, "penalty": position}))
    return cells, [row._replace(run=run) for run in range(len(key_data)) for row in of_a_run]


def _bytes_per_run(X: jax.ShapeDtypeStruct, rank: Any, tunes: bool) -> int:
    """X and the random bits that it is made from, and for each fold the designs and the linear systems."""
    entries = max(X.shape[1:]) * (10 if isinstance(rank, str) else int(np.max(rank or 1)))
    fits = 6 if tunes else 1
    return X.dtype.itemsize * (3 * X.size + fits * (8 * X.shape[0] * entries + 6 * min(entries, X.shape[0]) ** 2))


@functools.lru_cache
def _mapped(static: tuple, devices: tuple) -> Callable:
    """`fitted` for a stack of runs. Each device runs its own share to the end, and exchanges nothing."""
    runs = jax.vmap(functools.partial(fitted, static=static))
    if len(devices) > 1:
        sharding = by_rows(devices)
        runs = jax.shard_map(runs, mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec)
    return jax.jit(runs)


def _scores(score: Callable, model: Model, truth: Any) -> dict[str, Array]:
    scores = score(model, truth)
    return scores if isinstance(scores, dict) else {"score": scores}


class Runner:
    """Draws, fits and scores rows, at most `at_once` of them at a time."""

    def __init__(
        self, cells: list[Cell], key_data: np.ndarray, score: Callable, at_once: int, kept: KeptFits | None
    ) -> None:
        self._cells = cells
        self._key_data = key_data
        self._score = bookkeeping_jit(functools.partial(_scores, score))
        self._at_once = at_once
        self._kept = kept
        self._drawn = functools.lru_cache(min(usable_cores(), at_once))(self._draw)
        self._compiling = defaultdict[tuple, threading.Lock](threading.Lock)
        self._compiled: set[tuple] = set()

    def _kind(self, row: Row) -> tuple:
        return row.method.kind, self._cells[row.cell].X, self._cells[row.cell].y

    def _draw(self, run: int, cell: int) -> tuple:
        return self._cells[cell].draw(self._key_data[run])

    def results(self, rows: list[Row]) -> Iterator[tuple[int, dict[str, Any]]]:
        """Each row's position and its columns, in any order."""
        if on_cpu() and jax.process_count() == 1:
            # Under `vmap` a CPU would run every loop for as long as the slowest run needs. Here cores take turns,
            # and the rows of one data set come together.
            order = sorted(range(len(rows)), key=lambda index: (rows[index].run, rows[index].cell))
            found = on_cores(lambda index: self._finished([rows[index]], None)[0], order, self._at_once)
            yield from zip(order, found, strict=True)
            return
        kinds = defaultdict[tuple, list[int]](list)
        # Runs of one method in one cell take about as long, so they wait least for each other in a chunk.
        for index in sorted(range(len(rows)), key=lambda index: (rows[index].cell, rows[index].labels["penalty"])):
            kinds[self._kind(rows[index])].append(index)
        devices = jax.device_count()
        for indices in kinds.values():
            chunks = math.ceil(len(indices) / (devices * self._at_once))
            size = devices * math.ceil(len(indices) / chunks / devices)
            for first in range(0, len(indices), size):
                chunk = indices[first : first + size]
                yield from zip(chunk, self._finished([rows[index] for index in chunk], size), strict=True)

    def _finished(self, rows: list[Row], size: int | None) -> list[dict[str, Any]]:
        """The columns of rows of one kind, which are `vmap`ped as a stack of this `size` if one is given."""
        data = [self._drawn(row.run, row.cell) for row in rows]
        inputs = [(X, y, self._key_data[row.run], row.method.traced) for row, (X, y, _) in zip(rows, data, strict=True)]
        fits: list[Any] = [None] * len(rows)
        if self._kept is not None:
            paths = [self._kept.path_of((one, rows[0].method.static)) for one in inputs]
            fits = list(map(kept_fits.recalled, paths))
        if pending := [index for index, fit in enumerate(fits) if fit is None]:
            for index, fit in zip(
                pending, self._fits(rows[0], [inputs[index] for index in pending], size), strict=True
            ):
                fits[index] = fit
                if self._kept is not None:
                    kept_fits.keep(paths[index], fit)
        return [self._columns(fit, truth) for fit, (_, _, truth) in zip(fits, data, strict=True)]

    def _fits(self, like: Row, inputs: list[tuple], size: int | None) -> list[Fit]:
        program: Callable = functools.partial(fitted, static=like.method.static)
        X, y, key_data, traced = inputs[0]
        if size is not None:
            program = _mapped(like.method.static, tuple(jax.devices()))
            stack = itertools.islice(itertools.cycle(inputs), size)
            X, y, key_data, traced = jax.tree.map(lambda *leaves: jnp.stack(leaves), *stack)
        with self._compiling[kind := self._kind(like)]:
            if kind not in self._compiled:
                # A fit with no weight fails at once, so this keeps the compilation out of the first row's time.
                failing = traced | {"sample_weight": traced["sample_weight"] * 0}
                jax.block_until_ready(program(X, y, key_data, failing))
                self._compiled.add(kind)
        jax.block_until_ready(X)
        started = time.perf_counter()
        found = on_host(program(X, y, key_data, traced))
        seconds = np.float64((time.perf_counter() - started) / (size or 1))
        members = (
            [found]
            if size is None
            else [jax.tree.map(lambda leaf, at=at: leaf[at], found) for at in range(len(inputs))]
        )
        return [(model, columns | {"seconds": seconds}) for model, columns in members]

    def _columns(self, fit: Fit, truth: Any) -> dict[str, Any]:
        model, columns = fit
        scores = on_host(self._score(model, truth))
        if clash := scores.keys() & {*columns, *_OWN_COLUMNS}:
            raise ValueError(f"The table has its own column {clash.pop()!r}: give the score another name.")
        is_finite = all(np.isfinite(value).all() for value in (columns["objective"], *scores.values()))
        return scores | columns | {"failed": not is_finite}


def _column(values: list[Any], is_label: bool) -> np.ndarray:
    """Arrays of one shape are stacked. Values that would not survive that are kept as objects."""
    is_plain = all(isinstance(value, str) for value in values) or not any(isinstance(value, str) for value in values)
    if is_label and is_plain and all(np.isscalar(value) or getattr(value, "shape", None) == () for value in values):
        return np.array(values)
    if not is_label and len(set(map(np.shape, values))) == 1:
        return np.stack(values)
    return np.fromiter(values, object, len(values))


def _table(rows: list[Row], results: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    table = {"run": np.array([row.run for row in rows])}
    table |= {name: _column([row.labels[name] for row in rows], is_label=True) for name in rows[0].labels}
    for name in dict.fromkeys(name for columns in results for name in columns):
        if name in table:
            raise ValueError(f"The grid's axis {name!r} has the name of a score or a weight: give it another.")
        # A method that lacks a term has no weight on it.
        table[name] = _column([columns.get(name, np.float32(0)) for columns in results], is_label=False)
    return table


@precise
def monte_carlo(
    draw: Callable[..., tuple[Array, Array, Any]],
    keys: Array,
    methods: Mapping[str, Any] | Sequence[Any],
    rank: int | tuple[int, ...] | str | None = None,
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    score: Callable[[Model, Any], Any] = estimation_error,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: int = 10**9,
    progress: bool = False,
    **options: Any,
) -> dict[str, np.ndarray]:
    """Simulate, fit and score for every key, every cell of a grid and every method.

    Accelerators `vmap` the runs in chunks, over all devices. On a CPU, each core takes the next run when it is free.
    Samples of no weight fill every cell up to the largest, so the solver compiles once for each method and rank.

    Parameters
    ----------
    draw : function of a key, and of the grid's axes by name
        Returns X, y and the truth, which only `score` sees. It must be traceable in the key.
    keys : K PRNG keys
        All methods and ranks are fitted to the same data of a key and a cell.
    methods : dict from a name to a method, or a list of methods
        A method is a penalty, or a dict with any arguments of `fit` or `fit_cv`, such as
        `{"penalty": "fused", "nonneg": True}`. With a family's name or "auto", each run tunes on its own data.
    rank, **options : arguments for every method that takes them and does not give its own
    grid : dict from a name to a list of values, optional
        "rank" goes to the fit, and every other axis to `draw`.
    score : function of a model and the truth
        Returns a number, an array, or a dict of them. By default the relative estimation error.
    checkpoint : folder, optional
        Keeps each finished fit, also after the sweep. A fit with the same data and arguments is never made again,
        so a sweep that was killed resumes, and one with more keys or methods only adds theirs.
    memory : int
        About how many bytes the runs in progress may take on each device. It changes results by rounding only.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    dict of columns, which `pandas.DataFrame` accepts if every score is a number
        Rows go by key, then along the grid's axes, and last by method. "run" indexes the keys, each axis has its
        column, and "method" and "penalty" are the method's name and place. Then come "score" or the dict's names;
        "l1_0", "tv_0", ..., which are each mode's mean weights; "bic", with the paper's count of parameters;
        "objective", "sweeps", "converged"; "seconds", without compilation; and "failed", which marks a run
        whose fit or score is not finite.
    """
    from tqdm import tqdm

    key_data = np.asarray(jax.random.key_data(keys))
    if key_data.ndim != 2 or not len(key_data):
        raise ValueError("Give at least one key, as from jax.random.split(key, runs).")
    if checkpoint is not None and jax.process_count() > 1:
        raise ValueError("A checkpoint serves one process, but this sweep runs on several.")
    arguments = arguments_of(methods)
    axes = _checked_grid(grid or {}, arguments, rank)
    cells, rows = _planned(draw, key_data, arguments, axes, options | {"rank": rank})
    ranks = [rank, *axes.get("rank", []), *(own.get("rank") for own in arguments.values())]
    tunes = any(row.method.is_tuned for row in rows)
    largest = max(_bytes_per_run(cell.X, one, tunes) for cell in cells for one in ranks)
    at_once = max(1, positive_integer(memory, "memory") // largest)
    runner = Runner(cells, key_data, score, at_once, None if checkpoint is None else KeptFits(checkpoint))
    with while_fitting():
        results = dict(tqdm(runner.results(rows), total=len(rows), unit="fit", disable=not progress, file=sys.stderr))
    return _table(rows, [results[index] for index in range(len(rows))])
