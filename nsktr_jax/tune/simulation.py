"""Simulated regression problems, and Monte Carlo sweeps over them."""

import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..solve import Penalty, fit
from ..solve.arguments import positive_integer
from ..solve.penalty import as_penalty, per_mode
from ..tensor.components import estimation_error
from ..tensor.devices import by_rows, on_host
from ..tensor.models import Model
from ..tensor.precision import precise
from .families import weight_columns
from .pure import fit_cv

_OF_TUNING = {"folds", "nonneg"}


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


def _run(key: Array, penalties: Any, names: tuple, draw: Callable, score: Callable, options: tuple) -> dict[str, Array]:
    X, y, truth = draw(key)
    given, key = dict(options), jax.random.fold_in(key, 2**31 - 1)
    if any(names):
        given.pop("starts", None)
        asked = [name or own for name, own in zip(names, penalties, strict=True)]
        result: Any = fit_cv(X, y, penalty=asked, key=key, **given)
        penalties = result.penalty
    else:
        result = fit(X, y, penalty=penalties, key=key, **{name: given[name] for name in given.keys() - _OF_TUNING})
    scores = score(result.model, truth)
    scores = scores if isinstance(scores, dict) else {"score": scores}
    if any(jnp.ndim(value) for value in scores.values()):
        raise ValueError("score must return a number, or a dict of numbers.")
    failed = ~jnp.isfinite(jnp.array([result.objective, *scores.values()])).all()
    status = {
        "objective": result.objective,
        "sweeps": result.sweeps,
        "converged": result.converged,
        "failed": failed,
    }
    if clash := scores.keys() & {*status, "run", "penalty"}:
        raise ValueError(f"The table has its own column {clash.pop()!r}: give the score another name.")
    return weight_columns([as_penalty(own) for own in penalties]) | scores | status


@functools.partial(jax.jit, static_argnames=("names", "draw", "score", "options", "sharding"))
def _run_chunk(
    keys: Array, penalties: Any, names: tuple, draw: Callable, score: Callable, options: tuple, sharding: Any
) -> Any:
    runs = jax.vmap(functools.partial(_run, names=names, draw=draw, score=score, options=options))
    if sharding is not None:
        # Each device runs its own share to the end, and exchanges nothing.
        spec = sharding.spec
        runs = jax.shard_map(runs, mesh=sharding.mesh, in_specs=spec, out_specs=spec, check_vma=False)
    return runs(jax.random.wrap_key_data(keys), penalties)


def _bytes_per_run(X: jax.ShapeDtypeStruct, rank: int | tuple[int, ...], fits: int) -> int:
    """X and the random bits that it is made from, the designs, and the linear systems."""
    entries = max(X.shape[1:]) * int(np.max(rank))
    return X.dtype.itemsize * (3 * X.size + fits * (8 * X.shape[0] * entries + 6 * min(entries, X.shape[0]) ** 2))


def _chunks(keys: np.ndarray, asked: list[list[Penalty | str]], size: int, run: Callable) -> Any:
    """Yield the table's rows and their results. Families and constraints are compiled in, so they do not mix."""
    names = [tuple(one if isinstance(one, str) else None for one in own) for own in asked]
    penalties = [[None if isinstance(one, str) else one for one in own] for own in asked]
    kinds = [
        (named, jax.tree.structure(own), *map(np.shape, jax.tree.leaves(own)))
        for named, own in zip(names, penalties, strict=True)
    ]
    for kind in dict.fromkeys(kinds):
        rows = [row for row in range(len(keys) * len(penalties)) if kinds[row % len(penalties)] == kind]
        for first in range(0, len(rows), size):
            own = rows[first : first + size]
            runs, chosen = np.divmod(np.resize(own, size), len(penalties))
            stacked = jax.tree.map(lambda *weights: np.stack(weights), *(penalties[index] for index in chosen))
            yield own, on_host(run(keys[runs], stacked, kind[0]))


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
    """Simulate, fit and score for every key and penalty, `vmap`ped in chunks and spread over all devices.

    Parameters
    ----------
    draw : function of a key
        Returns X, y and the truth, which only `score` sees. It must be traceable.
    keys : K PRNG keys. Every penalty is fitted to the same data of a key.
    penalties : list of P penalties, each as for `fit` or `fit_cv`
        With a family's name, each run tunes the strength on its own data.
    rank, **options : as for `fit`; `folds` and `nonneg` apply to the families
    score : function of a model and the truth
        Returns a number, or a dict of numbers. By default the relative estimation error.
    memory : int
        About how many bytes a chunk may take on each device. It changes results by rounding only.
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
    drawn = jax.eval_shape(draw, jax.random.wrap_key_data(key_data[0]))
    if len(drawn) != 3:
        raise ValueError(f"draw must return X, y and the truth, but returns {len(drawn)} values.")
    by_mode = [per_mode(own, drawn[0].ndim - 1, "penalty") for own in penalties]
    by_mode = [[one if isinstance(one, str | None) else as_penalty(one) for one in own] for own in by_mode]
    fits = 1 + 5 * any(isinstance(one, str) for own in by_mode for one in own)
    total, devices = len(key_data) * len(by_mode), jax.device_count()
    most = devices * max(1, positive_integer(memory, "memory") // _bytes_per_run(drawn[0], rank, fits))
    size = devices * math.ceil(total / math.ceil(total / most) / devices)
    sharding = by_rows(jax.devices()) if devices > 1 else None
    static = (("rank", rank), *options.items())
    run = functools.partial(_run_chunk, draw=draw, score=score, options=static, sharding=sharding)

    runs, chosen = np.divmod(np.arange(total), len(by_mode))
    table = {"run": runs, "penalty": chosen}
    with tqdm(total=total, unit="fit", disable=not progress, file=sys.stderr) as bar:
        for rows, results in _chunks(key_data, by_mode, size, run):
            for name, values in results.items():
                table.setdefault(name, np.zeros(total, values.dtype))[rows] = values[: len(rows)]
            bar.update(len(rows))
    return table
