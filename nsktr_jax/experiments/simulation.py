"""Simulated regression problems, and Monte Carlo sweeps over them."""

import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..solve import Penalty, fit
from ..solve.arguments import positive_integer
from ..solve.penalty import as_penalty, per_mode
from ..tensor.compiling import bookkeeping_jit, quick_jit, usable_cores, while_fitting
from ..tensor.components import estimation_error
from ..tensor.devices import by_rows, on_host
from ..tensor.looping import on_cores
from ..tensor.models import Model
from ..tensor.platforms import on_cpu
from ..tensor.precision import precise
from ..tune.families.menu import weight_columns
from ..tune.fit_cv import fit_cv

_OF_TUNING = {"folds", "nonneg"}

Rows = Iterator[tuple[list[int], dict]]


@precise
def simulate(
    key: Array, signal: ArrayLike, samples: int, snr_db: Any = 20.0, loss: str = "squared"
) -> tuple[Array, Array]:
    """Draw standard normal samples, and responses ⟨Xᵢ, signal⟩ + noise. Runs under `jit` and `vmap`.

    Parameters
    ----------
    key : PRNG key
    signal : array of shape (I_1, ..., I_D)
    samples : int
    snr_db : float
        10·log10(Σ signal² / Σ noise²) over the samples drawn, which holds exactly.
    loss : "squared" or "logistic"
        "squared" adds Gaussian noise. "logistic" adds logistic noise and keeps the sign, so that the
        labels follow a logistic model whose coefficients are a multiple of the signal.

    Returns
    -------
    X : array of shape (samples, I_1, ..., I_D)
    y : array of shape (samples,)
    """
    if loss not in ("squared", "logistic"):
        raise ValueError(f"loss must be 'squared' or 'logistic', not {loss!r}.")
    signal = jnp.asarray(signal) * 1.0
    of_X, of_noise = jax.random.split(key)
    X = jax.random.normal(of_X, (positive_integer(samples, "samples"), *signal.shape), signal.dtype)
    clean = X.reshape(samples, -1) @ signal.ravel()
    noise = (jax.random.normal if loss == "squared" else jax.random.logistic)(of_noise, (samples,), signal.dtype)
    y = clean + noise * (jnp.linalg.norm(clean) / jnp.linalg.norm(noise) * 10 ** (-snr_db / 20))
    return X, y if loss == "squared" else jnp.where(y > 0, 1, -1).astype(signal.dtype)


@functools.partial(quick_jit, static_argnames=("names", "options"))
def _fitted(X: Array, y: Array, key_data: Array, penalties: Any, names: tuple, options: tuple) -> tuple:
    given, key = dict(options), jax.random.fold_in(jax.random.wrap_key_data(key_data), 2**31 - 1)
    if any(names):
        given.pop("starts", None)
        asked = [name or given for name, given in zip(names, penalties, strict=True)]
        result: Any = fit_cv(X, y, penalty=asked, key=key, **given)
        penalties = result.penalty
    else:
        result = fit(X, y, penalty=penalties, key=key, **{name: given[name] for name in given.keys() - _OF_TUNING})
    status = {"objective": result.objective, "sweeps": result.sweeps, "converged": result.converged}
    return result.model, weight_columns([as_penalty(penalty) for penalty in penalties]) | status


def _scored(score: Callable, model: Model, columns: dict[str, Array], truth: Any) -> dict[str, Array]:
    scores = score(model, truth)
    scores = scores if isinstance(scores, dict) else {"score": scores}
    if any(jnp.ndim(value) for value in scores.values()):
        raise ValueError("score must return a number, or a dict of numbers.")
    if clash := scores.keys() & {*columns, "failed", "run", "penalty"}:
        raise ValueError(f"The table has its own column {clash.pop()!r}: give the score another name.")
    return columns | scores | {"failed": ~jnp.isfinite(jnp.array([columns["objective"], *scores.values()])).all()}


def _over_runs(function: Callable, sharding: Any) -> Callable:
    runs = jax.vmap(function)
    if sharding is not None:
        # Each device runs its own share to the end, and exchanges nothing.
        spec = sharding.spec
        runs = jax.shard_map(runs, mesh=sharding.mesh, in_specs=spec, out_specs=spec)
    return jax.jit(runs)


@functools.lru_cache
def _chunk_fitter(names: tuple, options: tuple, sharding: Any) -> Callable:
    return _over_runs(functools.partial(_fitted, names=names, options=options), sharding)


def _bytes_per_run(X: jax.ShapeDtypeStruct, rank: int | tuple[int, ...], fits: int) -> int:
    """X and the random bits that it is made from, the designs, and the linear systems."""
    entries = max(X.shape[1:]) * int(np.max(rank))
    return X.dtype.itemsize * (3 * X.size + fits * (8 * X.shape[0] * entries + 6 * min(entries, X.shape[0]) ** 2))


def _kinds(asked: list[list[Penalty | str]], runs: int) -> Iterator[tuple[tuple, list, list[int]]]:
    """Families and constraints are compiled in. For each kind: its families, every penalty's weights, and its rows."""
    names = [tuple(one if isinstance(one, str) else None for one in modes) for modes in asked]
    penalties = [[None if isinstance(one, str) else one for one in modes] for modes in asked]
    kinds = [
        (named, jax.tree.structure(modes), *map(np.shape, jax.tree.leaves(modes)))
        for named, modes in zip(names, penalties, strict=True)
    ]
    for kind in dict.fromkeys(kinds):
        # Runs of one penalty take about as long, so they wait least for each other in a chunk.
        chosen = [index for index, other in enumerate(kinds) if other == kind]
        yield kind[0], penalties, [run * len(asked) + index for index in chosen for run in range(runs)]


def _in_chunks(keys: np.ndarray, asked: list, at_once: int, draw: Callable, score: Callable, options: tuple) -> Rows:
    """Yield rows of the table and their results, `vmap`ped and spread over all devices."""
    devices = jax.device_count()
    sharding = by_rows(jax.devices()) if devices > 1 else None
    draw, score = _over_runs(draw, sharding), _over_runs(score, sharding)
    for names, penalties, rows in _kinds(asked, len(keys)):
        size = devices * math.ceil(len(rows) / math.ceil(len(rows) / (devices * at_once)) / devices)
        for first in range(0, len(rows), size):
            chunk = rows[first : first + size]
            runs, chosen = np.divmod(np.resize(chunk, size), len(asked))
            stacked = jax.tree.map(lambda *weights: np.stack(weights), *(penalties[index] for index in chosen))
            X, y, truth = draw(keys[runs])
            yield chunk, on_host(score(*_chunk_fitter(names, options, sharding)(X, y, keys[runs], stacked), truth))


def _on_cores(keys: np.ndarray, asked: list, at_once: int, draw: Callable, score: Callable, options: tuple) -> Rows:
    """The same, one run to a core. Under `vmap` a CPU would run every loop for as long as the slowest run needs."""
    draw, score = jax.jit(draw), bookkeeping_jit(score)

    # Runs go key by key, so that each key's data is drawn once for all the penalties of a kind.
    @functools.lru_cache(min(usable_cores(), at_once))
    def drawn(run: int) -> tuple:
        return draw(keys[run])

    def one(names: tuple, penalties: list, row: int) -> tuple[list[int], dict]:
        run, index = divmod(row, len(asked))
        X, y, truth = drawn(run)
        found = score(*_fitted(X, y, keys[run], penalties[index], names=names, options=options), truth)
        return [row], jax.tree.map(np.atleast_1d, on_host(found))

    for names, penalties, rows in _kinds(asked, len(keys)):
        # The first compiles for all.
        yield one(names, penalties, min(rows))
        yield from on_cores(functools.partial(one, names, penalties), sorted(rows)[1:], at_once)


@precise
def monte_carlo(
    draw: Callable[[Array], tuple[Array, Array, Any]],
    keys: Array,
    penalties: Sequence[Any],
    rank: int | tuple[int, ...],
    *,
    score: Callable[[Model, Any], Any] = estimation_error,
    memory: int = 10**9,
    progress: bool = False,
    **options: Any,
) -> dict[str, np.ndarray]:
    """Simulate, fit and score for every key and penalty.

    Accelerators `vmap` the runs in chunks, over all devices. On a CPU, each core takes the next run when it is free.

    Parameters
    ----------
    draw : function of a key
        Returns X, y and the truth, which only `score` sees. It must be traceable.
    keys : K PRNG keys. Every penalty is fitted to the same data of a key.
    penalties : list of P penalties, each as for `fit` or `fit_cv`
        With a family's name or "learned", each run tunes its penalty on its own data.
    rank, **options : as for `fit`; `folds` and `nonneg` apply to the families
    score : function of a model and the truth
        Returns a number, or a dict of numbers. By default the relative estimation error.
    memory : int
        About how many bytes the runs in progress may take on each device. It changes results by rounding only.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    dict of columns with K·P rows, which `pandas.DataFrame` accepts
        "run" and "penalty" index the arguments. "l1_0", "tv_0", ... are each mode's (mean) weights. Then
        come "score" or the dict's names, "objective", "sweeps", "converged", and "failed", which marks a
        run whose fit or score is not finite.
    """
    from tqdm import tqdm

    key_data = np.asarray(jax.random.key_data(keys))
    if (
        key_data.ndim != 2
        or not len(key_data)
        or not isinstance(penalties, Sequence)
        or isinstance(penalties, str)
        or not len(penalties)
    ):
        raise ValueError("Give at least one key, as from jax.random.split(key, runs), and a list of penalties.")

    # JAX remembers a trace by its function. These are new in each call, so they read the user's variables afresh.
    def drawing(key_data: Array) -> tuple:
        return draw(jax.random.wrap_key_data(key_data))

    scoring, drawn = functools.partial(_scored, score), jax.eval_shape(drawing, key_data[0])
    if len(drawn) != 3:
        raise ValueError(f"draw must return X, y and the truth, but returns {len(drawn)} values.")
    by_mode = [per_mode(penalty, drawn[0].ndim - 1, "penalty") for penalty in penalties]
    by_mode = [[one if isinstance(one, str | None) else as_penalty(one) for one in modes] for modes in by_mode]
    fits = 1 + 5 * any(isinstance(one, str) for modes in by_mode for one in modes)
    total = len(key_data) * len(by_mode)
    at_once = max(1, positive_integer(memory, "memory") // _bytes_per_run(drawn[0], rank, fits))
    way = _on_cores if on_cpu() and jax.process_count() == 1 else _in_chunks
    finished = way(key_data, by_mode, at_once, drawing, scoring, (("rank", rank), *options.items()))

    runs, chosen = np.divmod(np.arange(total), len(by_mode))
    table = {"run": runs, "penalty": chosen}
    with while_fitting(), tqdm(total=total, unit="fit", disable=not progress, file=sys.stderr) as bar:
        for rows, results in finished:
            for name, values in results.items():
                table.setdefault(name, np.zeros(total, values.dtype))[rows] = values[: len(rows)]
            bar.update(len(rows))
    return table
