"""What the benchmarks share: timing, Markdown tables and planted problems."""

import argparse
import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nsktr_jax as nk

# A small version of every benchmark, to see that it runs.
QUICK = "NSKTR_QUICK" in os.environ
ROOT = Path(__file__).resolve().parents[1]
# Where `convert.py` puts the public data, and where tables and pictures go.
DATA = Path(os.environ.get("NSKTR_DATA", ROOT / "benchmarks/data"))
OUT = Path(os.environ.get("NSKTR_OUT", ROOT / "benchmarks/results"))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Rows are printed as they are made, so that a long benchmark shows its progress."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (
            f"{cell:.{3 if abs(cell) < 1000 else 5}g}" if isinstance(cell, float | np.floating) else str(cell)
            for cell in row
        )
        print(f"| {' | '.join(cells)} |", flush=True)


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; by default all")
    names = parser.parse_args().parts or list(by_name)
    if unknown := set(names) - set(by_name):
        parser.error(f"no such part: {unknown.pop()}")
    for name in names:
        by_name[name]()


def in_worker(function: Callable, *arguments: Any) -> Any:
    """The result of a call in a new process, which has compiled nothing and holds no other memory."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _untimed() -> None:
    jax.config.update("jax_enable_compilation_cache", True)
    nk.keep_compiled_programs()


def in_parallel(function: Callable, cases: Iterable[Sequence[Any]]) -> list:
    """For calls that are not timed. Each has a process, as hundreds of programs would exhaust one's memory maps."""
    with ProcessPoolExecutor(None, get_context("spawn"), _untimed, max_tasks_per_child=1) as pool:
        return [future.result() for future in [pool.submit(function, *case) for case in cases]]


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def warm_seconds(function: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The best time of a call, and the compile time: how much longer the first call took."""
    first = seconds(function)
    warm = min(seconds(function) for _ in range(repeats))
    return warm, max(first - warm, 0.0)


def resident_memory() -> float:
    """The process's resident memory that is not the page cache. Only Linux tells."""
    status = Path("/proc/self/status")
    return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", status.read_text())[0]) if status.exists() else math.nan


def watched_memory() -> list[float]:
    """A list whose one entry follows the peak of `resident_memory` from now on."""
    peak = [resident_memory()]

    def watch() -> None:
        while True:
            peak[0] = max(peak[0], resident_memory())
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    return peak


def label(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def stepped_model(shape: Sequence[int], rank: int, rng: np.random.Generator) -> nk.Kruskal:
    """Nonnegative factors made of flat runs, a third of which are zero."""
    levels = rng.uniform(0.5, 1.5, (len(shape), 6, rank)) * (
        rng.permuted(np.ones((len(shape), 6, rank)).cumsum(1), axis=1) > 2
    )
    return nk.Kruskal(
        [steps[np.arange(length) * 6 // length].astype("f4") for steps, length in zip(levels, shape, strict=True)]
    )


def observe(coef: Any, count: int, rng: np.random.Generator, snr_db: float = 20) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal samples and their noisy responses, in float32."""
    X = rng.standard_normal((count, *coef.shape), np.float32)
    signal, noise = (
        X.reshape(count, -1) @ np.asarray(coef, "f4").ravel(),
        rng.standard_normal(count, np.float32),
    )
    return X, signal + noise * np.float32(np.linalg.norm(signal) / np.linalg.norm(noise) * 10 ** (-snr_db / 20))


def pines() -> tuple[np.ndarray, np.ndarray]:
    """The Indian Pines scene and its label image (Baumgardner, Biehl and Landgrebe, 2015), which TensorLy ships."""
    from tensorly.datasets import load_indian_pines

    scene = load_indian_pines()
    return np.asarray(scene.tensor, np.uint16), np.asarray(scene.ticks[0], np.uint8)


def error(found: Any, wanted: Any) -> float:
    return float(np.linalg.norm(np.asarray(found) - wanted) / np.linalg.norm(wanted))
