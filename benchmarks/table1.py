"""The paper's Table 1 and its figures: five methods by signal, sample count and SNR. A run that is stopped resumes.

It writes table1.csv, the curves of BIC against rank as table1_bic.png, and the median runs as table1_medians.png.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import nsktr_jax as nk
from harness import DATA, OUT, QUICK, ROOT, print_table
from nsktr_jax.tensor.components import estimation_error

METHODS = {
    "LS": None,
    "EN": "elastic_net",
    "nEN": {"penalty": "elastic_net", "nonneg": True},
    "FL": "fused",
    "nFL": {"penalty": "fused", "nonneg": True},
}
TRUE_RANKS = {"gradient": 2, "wave": 2, "fading_cross": 2, "floor": 1}
PAPER = pd.read_csv(Path(__file__).with_name("table1_paper.csv"), comment="#")
CELL = ["signal", "samples", "snr_db", "rank"]
# The authors publish three of their signals, which `convert.py` converts. Any other is our look-alike.
AUTHORS = dict(np.load(DATA / "signals.npz")) if (DATA / "signals.npz").exists() and not QUICK else {}
AUTHORS.pop("floor", None)
SIGNALS = {name: AUTHORS.get(name, nk.make_signal(name, 12 if QUICK else None)).astype("f4") for name in TRUE_RANKS}


def draw(key: jax.Array, signal: str, samples: int, snr_db: int) -> tuple:
    return *nk.simulate(key, SIGNALS[signal], samples, snr_db), SIGNALS[signal]


def score(model: nk.Kruskal, truth: jax.Array) -> dict:
    return {"error": estimation_error(model, truth), "estimate": model.coef}


def sweep(signal: str, runs: int, methods: dict, checkpoint: Path, **axes: list) -> pd.DataFrame:
    """Each run keeps its key, whatever their number, so that more runs only add to the checkpoint."""
    keys = jax.vmap(jax.random.key)(np.arange(runs))
    grid = {"signal": [signal], "samples": sorted(set(PAPER.query("signal == @signal")["samples"])), **axes}
    table = nk.monte_carlo(draw, keys, methods, grid=grid, score=score, checkpoint=checkpoint, progress=True)
    return pd.DataFrame(table | {"estimate": list(table["estimate"])})


def plot_bic(curves: pd.DataFrame) -> Figure:
    signals = curves.groupby("signal", sort=False)
    figure = Figure((3.2 * len(signals), 3), layout="constrained")
    colours = {samples: f"C{index}" for index, samples in enumerate(sorted(set(curves["samples"])))}
    lines = {}
    for panel, (name, rows) in zip(figure.subplots(1, len(signals), squeeze=False)[0], signals, strict=True):
        means = rows.pivot_table("bic", "rank", "samples")
        for samples in means:
            [lines[f"N = {samples}"]] = panel.plot(means[samples], "o-", color=colours[samples])
        panel.set(title=name.replace("_", " "), xlabel="rank", xticks=means.index)
    figure.legend(lines.values(), lines, loc="outside right upper")
    figure.supylabel("mean BIC of nFL at 20 dB", fontsize="medium")
    return figure


def plot_medians(table: pd.DataFrame) -> Figure:
    """The run of median error, at N = 1000 and 20 dB. A cube is shown as its mean along its middle mode."""
    signals = table.query("samples == 1000 and snr_db == 20 and rank == signal.map(@TRUE_RANKS)").groupby(
        "signal", sort=False
    )
    figure = Figure((12, 2.2 * len(signals)), layout="constrained")
    for panels, (name, rows) in zip(figure.subplots(len(signals), 6, squeeze=False), signals, strict=True):
        pictures = {name.replace("_", " "): SIGNALS[name]}
        for method, runs in rows.sort_values("error").groupby("penalty"):
            median = runs.iloc[len(runs) // 2]
            pictures[f"{list(METHODS)[method]}: {median['error']:.3f}"] = median["estimate"]
        for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
            panel.imshow(picture if picture.ndim == 2 else picture.mean(1), vmin=0, vmax=1)
            panel.set(title=title, xticks=[], yticks=[])
    return figure


def report(table: pd.DataFrame) -> None:
    errors = table.groupby([*CELL, "method"], sort=False)["error"]
    means, deviations = (figures.unstack(sort=False) for figures in (errors.mean(), errors.std()))
    paper = PAPER.set_index(CELL).loc[means.index]
    columns = {"mean": means.stack(), "deviation": deviations.stack(), "paper": paper.stack()}
    pd.DataFrame(columns).rename_axis([*CELL, "method"]).round(4).to_csv(OUT / "table1.csv")
    cells = means.map("{:.3f}".format) + deviations.map(" ± {:.3f}".format) + paper.map(" ({:.2f})".format)
    print(f"Mean ± deviation over {table['run'].nunique()} runs, and in brackets the paper's mean.")
    print_table(["signal", "N", "dB", "rank", *METHODS], ((*cell, *row) for cell, row in cells.iterrows()))
    rows = {
        "our error / the paper's, geometric mean": np.exp(np.log(means / paper).mean()),
        "our error / that of the paper's best method": np.exp(np.log(means.div(paper.min(axis=1), axis=0)).mean()),
        "cells in which it is our best": means.eq(means.min(axis=1), axis=0).sum(),
        "cells in which it is the paper's best": paper.eq(paper.min(axis=1), axis=0).sum(),
        "runs that did not converge": (~table["converged"]).groupby(table["method"]).sum(),
    }
    print_table(["", *METHODS], ((name, *row[list(METHODS)].round(2).tolist()) for name, row in rows.items()))
    if look_alikes := [name for name in table["signal"].unique() if name not in AUTHORS]:
        print(f"\nThese signals are our look-alikes, and not the paper's: {', '.join(look_alikes)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=2 if QUICK else 50, help="runs per cell; the paper has 50")
    parser.add_argument("--signals", nargs="+", choices=SIGNALS, default=list(SIGNALS)[: 1 if QUICK else 3])
    parser.add_argument("--all-ranks", action="store_true", help="the paper's three ranks, and not the true one only")
    parser.add_argument("--checkpoint", type=Path, default=ROOT / "benchmarks/results/table1")
    options = parser.parse_args()
    tables, curves = [], []
    for signal in options.signals:
        ranks = sorted(set(PAPER.query("signal == @signal")["rank"])) if options.all_ranks else [TRUE_RANKS[signal]]
        tables.append(sweep(signal, options.runs, METHODS, options.checkpoint, snr_db=[20, 10], rank=ranks))
        curves.append(
            sweep(signal, options.runs, {"nFL": METHODS["nFL"]}, options.checkpoint, snr_db=[20], rank=[1, 2, 3])
        )
    table = pd.concat(tables, ignore_index=True)
    OUT.mkdir(parents=True, exist_ok=True)
    report(table)
    plot_bic(pd.concat(curves)).savefig(OUT / "table1_bic.png", dpi=100)
    plot_medians(table).savefig(OUT / "table1_medians.png", dpi=100)


if __name__ == "__main__":
    main()
