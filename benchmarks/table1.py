"""The paper's Table 1: estimation error by signal, sample count, rank and SNR. Writes table1.csv and table1.png."""

import argparse
import csv
import itertools
import statistics

import numpy as np
from matplotlib.figure import Figure
from sklearn.model_selection import ShuffleSplit

import nsktr_jax as nk
from harness import DATA, OUT, QUICK, error, in_parallel, observe, print_table

METHODS = ("LS", "EN", "nEN", "FL", "nFL", "default")
Cell = tuple[str, int, int, int]
CELLS: list[Cell] = [
    *itertools.product(("gradient", "floor", "wave"), (500, 750, 1000), (1, 2, 3), (20, 10)),
    *itertools.product(("fading_cross",), (750, 1000), (2, 3, 4), (20, 10)),
]
# The least mean error of the five methods of Wang, Ollila, Vorobyov and Mian (2025): by rank, at 20 and at 10 dB.
PAPER = {
    ("gradient", 500): {1: (0.32, 0.43), 2: (0.16, 0.5), 3: (0.15, 0.79)},
    ("gradient", 750): {1: (0.29, 0.34), 2: (0.14, 0.48), 3: (0.11, 0.4)},
    ("gradient", 1000): {1: (0.3, 0.3), 2: (0.05, 0.21), 3: (0.06, 0.25)},
    ("floor", 500): {1: (0.08, 0.27), 2: (0.1, 0.37), 3: (0.07, 0.42)},
    ("floor", 750): {1: (0.06, 0.2), 2: (0.08, 0.29), 3: (0.07, 0.32)},
    ("floor", 1000): {1: (0.04, 0.14), 2: (0.05, 0.2), 3: (0.04, 0.16)},
    ("wave", 500): {1: (0.75, 0.85), 2: (0.73, 1.02), 3: (0.18, 0.53)},
    ("wave", 750): {1: (0.65, 0.69), 2: (0.27, 0.37), 3: (0.34, 0.38)},
    ("wave", 1000): {1: (0.6, 0.63), 2: (0.05, 0.21), 3: (0.09, 0.33)},
    ("fading_cross", 750): {2: (0.2, 0.18), 3: (0.05, 0.2), 4: (0.06, 0.21)},
    ("fading_cross", 1000): {2: (0.04, 0.23), 3: (0.03, 0.13), 4: (0.07, 0.15)},
}


def authors_signals() -> dict[str, np.ndarray]:
    return dict(np.load(DATA / "signals.npz")) if (DATA / "signals.npz").exists() else {}


def estimator(method: str, rank: int) -> nk.KruskalRegressor:
    if method == "default":
        # Outer folds only score a model, and leave it as it is.
        return nk.KruskalRegressor(rank, nonneg=True, outer_folds=False)
    if method == "LS":
        return nk.KruskalRegressor(rank, None, max_sweeps=100)
    family, split = (
        "fused" if method.endswith("FL") else "elastic_net",
        ShuffleSplit(1, test_size=0.2, random_state=0),
    )
    return nk.KruskalRegressor(
        rank, family, nonneg=method[0] == "n", search="greedy", cv=split, max_sweeps=100, outer_folds=False
    )


def measured(cell: Cell, method: str, runs: int) -> dict:
    (name, count, rank, snr_db), given = cell, authors_signals()
    signal, errors = given.get(name, nk.make_signal(name)), []
    for run in range(runs):
        data = observe(signal, count, np.random.default_rng([run, CELLS.index(cell)]), snr_db)
        errors.append(error(estimator(method, rank).fit(*data).coef_, signal))
    return {
        "signal": name,
        "source": "authors" if name in given else "look-alike",
        "samples": count,
        "rank": rank,
        "snr_db": snr_db,
        "error": round(float(np.mean(errors)), 4),
        "paper": PAPER[name, count][rank][snr_db == 10],
    }


def measured_cells(cells: list[Cell], method: str, runs: int) -> list[dict]:
    return [measured(cell, method, runs) for cell in cells]


def has_enough_rank(row: dict) -> bool:
    return row["rank"] >= 2 or row["signal"] == "floor"


def plot(rows: list[dict]) -> Figure:
    figure = Figure((6, 4.2), layout="constrained")
    panel = figure.subplots()
    for index, (name, group) in enumerate(itertools.groupby(rows, lambda row: (row["signal"], row["source"]))):
        cells = list(group)
        points, colour = [[row[key] for row in cells] for key in ("paper", "error")], f"C{index}"
        filled = [colour if has_enough_rank(row) else "none" for row in cells]
        title = name[0].replace("_", " ") + " (look-alike)" * (name[1] != "authors")
        panel.scatter(*points, facecolors=filled, edgecolors=colour, label=title)
    panel.axline((0.1, 0.1), (1, 1), color="grey", linewidth=1)
    panel.set(xscale="log", yscale="log", xlabel="error of the paper's best method", ylabel="our error")
    for handle, colour in zip(panel.legend().legend_handles, itertools.count(), strict=False):
        handle.set_color(f"C{colour}")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1, help="runs per cell; the paper has 50")
    parser.add_argument("--method", choices=METHODS, default="default", help="one of the paper's, with this solver")
    options = parser.parse_args()
    cells = itertools.groupby(CELLS[38:40] if QUICK else CELLS, lambda cell: cell[:2])
    rows = [
        *itertools.chain(*in_parallel(measured_cells, [([*group], options.method, options.runs) for _, group in cells]))
    ]
    OUT.mkdir(parents=True, exist_ok=True)
    with (OUT / "table1.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    plot(rows).savefig(OUT / "table1.png", dpi=100)
    groups = {
        "the authors' signals, with enough rank": [
            row for row in rows if has_enough_rank(row) and row["source"] == "authors"
        ],
        "look-alikes too": [row for row in rows if has_enough_rank(row)],
        "too low ranks too": rows,
    }
    ratios = {name: [row["error"] / row["paper"] for row in cells] for name, cells in groups.items() if cells}
    table = [
        (name, len(found), f"{statistics.geometric_mean(found):.2f}", f"{max(found):.2f}")
        for name, found in ratios.items()
    ]
    print_table(["cells", "count", "our error / the paper's, geometric mean", "largest"], table)
    if not authors_signals():
        print("\nThe authors' signals are absent, so all four are look-alikes. See `convert.py`.")


if __name__ == "__main__":
    main()
