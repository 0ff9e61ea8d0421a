"""Time the solver on whatever device JAX finds, beside this machine's CPU, and check its results in float64.

The package need not be installed, and no file library or peer is imported. Exits with 1 if a result is off.
"""

import argparse
import functools
import math
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import nsktr_jax as nk
from harness import QUICK, error, in_worker, label, observe, print_table, stepped_model, warm_seconds

HYPERLEAF = 1590, 48, 352, 204
SWEEPS = 20
# The most bytes of X on a CPU, where time runs out before memory does.
CPU_BYTES = 4e9
# Relative errors. Rounding may cost a fit one sweep, tune it to the next strength, or hold one more entry at zero.
TOLERANCES = {"fit": 0.001, "tuned fit": 0.01, "gradient": 0.02}


class Sizes(NamedTuple):
    """The shapes of X, and how many fits are run."""

    sweep: tuple[int, ...]
    tuned: tuple[int, ...]
    batch: int
    simulated: tuple[int, ...]
    runs: int
    gradient: tuple[int, ...]


FULL = Sizes(HYPERLEAF, tuned=(200, 16, 16), batch=64, simulated=(250, 22, 22), runs=64, gradient=(1000, 24, 24, 48))
SMALL = Sizes((100, 24, 24), tuned=(60, 12), batch=2, simulated=(60, 8, 8), runs=2, gradient=(100, 12, 12))


class Timed(NamedTuple):
    seconds: float
    compiling: float
    result: Any


def timed(function: Callable[[], Any]) -> Timed:
    """The time of a second call. Compiling is how much longer the first one took."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    middle = time.perf_counter()
    result = jax.device_get(function())
    warm = time.perf_counter() - middle
    return Timed(warm, max(middle - start - warm, 0.0), result)


def timed_program(function: Callable, *arguments: jax.Array) -> Timed:
    """The same under `jit`, where compiling can be timed by itself."""
    start = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    compiling = time.perf_counter() - start
    return timed(lambda: program(*arguments))._replace(compiling=compiling)


def planted(shape: tuple[int, ...], rank: int) -> tuple[nk.Kruskal, nk.Kruskal]:
    """A model for X of this shape, and a start whose every entry is up to 30 % off."""
    rng = np.random.default_rng(0)
    truth = stepped_model(shape[1:], rank, rng)
    factors = [factor * rng.uniform(0.7, 1.3, factor.shape).astype("f4") + 0.01 for factor in truth.factors]
    return truth, nk.Kruskal(factors)


class Sweep(NamedTuple):
    """`reading` is the seconds of one plain pass over X."""

    shape: tuple[int, ...]
    seconds: float
    compiling: float
    reading: float


def fitting_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """With as many of the samples as take a third of the memory. That leaves room for the solver."""
    if statistics := jax.devices()[0].memory_stats():
        room = statistics["bytes_limit"] / 3
    elif hasattr(os, "sysconf"):
        room = min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 3, CPU_BYTES)
    else:
        room = CPU_BYTES
    return min(shape[0], int(room / (4 * math.prod(shape[1:])))), *shape[1:]


@functools.partial(jax.jit, static_argnames="shape")
def white_noise(shape: tuple[int, ...]) -> jax.Array:
    """Made on the device, one sample at a time, so that it takes no memory but its own."""
    keys = jax.random.split(jax.random.key(0), shape[0])
    return jax.lax.map(lambda key: jax.random.uniform(key, shape[1:], jnp.float32, -1, 1), keys)


def sweep(shape: tuple[int, ...]) -> Sweep:
    """At rank 3, with l1, tv and nonnegativity."""
    shape = fitting_shape(shape)
    truth, start = planted(shape, 3)
    X, coef = white_noise(shape), truth.coef
    product = jax.jit(lambda X, coef: X.reshape(len(X), -1) @ coef.ravel())
    # Which plain pass comes nearest to the memory's bandwidth depends on the device.
    reading = min(warm_seconds(lambda: product(X, coef))[0], warm_seconds(X.sum)[0])

    y = np.asarray(product(X, coef))
    penalty = nk.Penalty(l1=float(y.var()) / 200, tv=float(y.var()) / 20, nonneg=True)

    fit = timed(lambda: nk.fit(X, y, penalty=penalty, init=start, max_sweeps=SWEEPS, tol=0).objective)
    return Sweep(shape, fit.seconds / SWEEPS, fit.compiling, reading)


def tuned_fits(sizes: Sizes, count: int, dtype: type) -> Timed:
    """The coefficients of so many fits, each with its own samples and its own tuned total variation."""
    rank = len(sizes.tuned) - 1
    coef = planted(sizes.tuned, rank)[0].coef
    problems = [observe(coef, sizes.tuned[0], np.random.default_rng(seed), 30) for seed in range(count)]
    X, y = (jnp.asarray(np.stack(part), dtype) for part in zip(*problems, strict=True))
    folds = np.arange(sizes.tuned[0]) % 5 == np.arange(5)[:, None]
    return timed_program(jax.vmap(lambda X, y: nk.fit_cv(X, y, rank, "tv", folds=folds).model.coef), X, y)


def monte_carlo(sizes: Sizes) -> Timed:
    signal = nk.make_signal("wave", sizes.simulated[1])
    keys = jax.random.split(jax.random.key(0), sizes.runs)

    def draw(key: jax.Array) -> tuple:
        return *nk.simulate(key, signal, sizes.simulated[0]), signal

    return timed(lambda: nk.monte_carlo(draw, keys, [nk.Penalty(tv=1), nk.Penalty(tv=10)], 2))


def gradient(shape: tuple[int, ...], dtype: type) -> Timed:
    """The gradient of a fused fit's error in the logarithms of its weights, and that fit's coefficients."""
    truth, start = planted(shape, 2)
    X, y = (jnp.asarray(part, dtype) for part in observe(truth.coef, shape[0], np.random.default_rng(0)))
    logs = jnp.log(y.var() * jnp.array([0.1, 0.5], dtype))

    def squared_error(logs: jax.Array, X: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        l1, tv = jnp.exp(logs)
        coef = nk.fit(X, y, penalty=nk.Penalty(l1=l1, tv=tv), init=start, tol=1e-4).model.coef
        return ((coef - truth.coef.astype(dtype)) ** 2).sum(), coef

    return timed_program(jax.grad(squared_error, has_aux=True), logs, X, y)


class Measured(NamedTuple):
    device: str
    sweep: Sweep
    tuned: Timed
    simulated: Timed
    gradient: Timed


def measure(sizes: Sizes) -> Measured:
    """In float32, on this process's default device."""
    return Measured(
        jax.devices()[0].device_kind,
        sweep(sizes.sweep),
        tuned_fits(sizes, sizes.batch, np.float32),
        monte_carlo(sizes),
        gradient(sizes.gradient, np.float32),
    )


def checked_results(tuned: Timed, differentiated: Timed) -> dict[str, np.ndarray]:
    slopes, coef = differentiated.result
    return {"fit": coef, "tuned fit": tuned.result[0], "gradient": slopes}


def reference(sizes: Sizes) -> dict[str, np.ndarray]:
    with jax.enable_x64(True):
        return checked_results(tuned_fits(sizes, 1, np.float64), gradient(sizes.gradient, np.float64))


def on_cpu(function: Callable, sizes: Sizes) -> Any:
    """A call in a process that sees no accelerator."""
    if jax.default_backend() == "cpu":
        return function(sizes)
    os.environ["JAX_PLATFORMS"] = "cpu"
    return in_worker(function, sizes)


def print_sweeps(sides: list[Measured], wanted: tuple[int, ...]) -> None:
    def row(side: Measured) -> tuple:
        shape, seconds, compiling, reading = side.sweep
        bandwidth = 4 * math.prod(shape) / reading / 1e9
        return side.device, label(shape), 1000 * seconds, seconds / reading, bandwidth, compiling

    print_table(
        ["device", "X", "sweep, ms", "in plain passes over X", "bandwidth, GB/s", "compile, s"], map(row, sides)
    )
    print(f"\nA sweep needs two passes over X. Its time is a whole fit's, with the checks of X, over {SWEEPS} sweeps.")
    for side in sides:
        if side.sweep.shape != wanted:
            print(f"On {side.device}, memory or time limits X to {side.sweep.shape[0]} of its {wanted[0]} samples.")


def print_times(sides: list[Measured], sizes: Sizes) -> None:
    tasks = {
        f"{sizes.batch} tuned fits of {label(sizes.tuned)}": [side.tuned for side in sides],
        f"Monte Carlo, {2 * sizes.runs} fits of {label(sizes.simulated)}": [side.simulated for side in sides],
        f"a fit of {label(sizes.gradient)} and its gradient": [side.gradient for side in sides],
    }
    header = [name for side in sides for name in (f"{side.device}, s", "compile, s")]
    rows = ([task, *(cell for run in runs for cell in (run.seconds, run.compiling))] for task, runs in tasks.items())
    print_table(["task", *header], rows)


def agree(found: dict[str, np.ndarray], wanted: dict[str, np.ndarray]) -> bool:
    """Prints how far the results are from the reference. NaN agrees with nothing."""
    errors = {name: error(found[name], wanted[name]) for name in TOLERANCES}
    passed = {name: errors[name] <= TOLERANCES[name] for name in TOLERANCES}
    rows = ((name, errors[name], TOLERANCES[name], "agrees" if passed[name] else "DIFFERS") for name in TOLERANCES)
    print_table(["beside the CPU in float64", "relative error", "at most", ""], rows)
    return all(passed.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny problems, to see that it runs")
    sizes = SMALL if parser.parse_args().quick or QUICK else FULL
    print(f"Device: {jax.devices()[0].device_kind}, with JAX {jax.__version__} and {os.cpu_count()} cores.", flush=True)

    sides = [measure(sizes)]
    if jax.default_backend() == "cpu":
        print("The device is the CPU, so everything is measured once.")
    else:
        sides.append(on_cpu(measure, sizes))
    print_sweeps(sides, sizes.sweep)
    print_times(sides, sizes)
    found = checked_results(sides[0].tuned, sides[0].gradient)
    return 0 if agree(found, on_cpu(reference, sizes)) else 1


if __name__ == "__main__":
    sys.exit(main())
