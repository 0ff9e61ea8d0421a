"""Turn public data files, downloaded by hand into one folder, into the files that the benchmarks read."""

import argparse
import csv
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Arrays = dict[str, np.ndarray]


class Source(NamedTuple):
    repository: str
    paths: list[str]
    credit: str
    read: Callable[..., Arrays]

    @property
    def where(self) -> str:
        return f"github.com/{self.repository}, {', '.join(self.paths)}"


def shaped(values: Any, what: str, *shape: int) -> np.ndarray:
    if (array := np.asarray(values)).shape != shape:
        raise ValueError(f"expected shape {shape} for {what}, found {array.shape}")
    return array


def task(X: np.ndarray, y: Any, groups: Any = None) -> Arrays:
    """Without groups, each sample is its own."""
    groups = np.arange(len(X)) if groups is None else shaped(groups, "the groups", len(X))
    return {"X": np.ascontiguousarray(X, "f4"), "y": shaped(y, "the targets", len(X)), "groups": groups}


def r_object(path: Path) -> Any:
    import rdata

    return rdata.read_rda(path, default_encoding="utf-8")[path.stem]


def matlab(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    with path.open("rb") as file:
        return {name: value for name, value in loadmat(file, squeeze_me=True).items() if not name.startswith("__")}


def sugar(column: int, path: Path) -> Arrays:
    data = r_object(path)
    # A row is seven emission spectra end to end, excited at 340 nm down to 230 nm.
    X = shaped(data["X"], "X", 268, 7 * 571).reshape(268, 7, 571).swapaxes(1, 2)
    # Successive shifts are alike, so a group is twelve of them.
    return task(X, shaped(data["y"], "y", 268, 3)[:, column].astype(float), np.arange(268) // 12)


def olive_oil(path: Path) -> Arrays:
    data = matlab(path)
    # B0900 is a blend of brand B, and PB02 is that brand pure.
    brands = [str(name).removeprefix("P")[:1] for name in shaped(data["sample_names"], "sample_names", 80)]
    groups = np.unique(brands, return_inverse=True)[1]
    return task(shaped(data["cube"], "cube", 80, 501, 13), data["concentrations"].astype(float), groups)


def wheat(path: Path) -> Arrays:
    import h5py

    with h5py.File(path) as file:

        def field(value: Any, *names: str) -> Any:
            # JLD2 stores a member either in place or behind a reference, depending on its Julia type.
            for name in names:
                value = value[name]
                value = file[value][()] if isinstance(value, h5py.Reference) else value
            return value

        def columns(table: str) -> Arrays:
            frame = field(file["dat"][()], table)
            pairs = zip(field(frame, "colindex", "names"), field(frame, "columns"), strict=True)
            return {name.decode(): file[column][()] for name, column in pairs}

        parts = {"train": 415, "test": 108}
        X = [shaped(list(columns(f"X{part}").values()), f"X{part}", 100, count).T for part, count in parts.items()]
        y = [shaped(columns(f"Y{part}")["prot"], f"Y{part}", count) for part, count in parts.items()]
    return task(np.concatenate(X), np.concatenate(y).astype(float))


def p300(*paths: Path) -> Arrays:
    from scipy.signal import butter, sosfiltfilt

    rng, band, X, y = np.random.default_rng(0), butter(4, (0.5, 20), "bandpass", fs=250, output="sos"), [], []
    for path in paths:
        data = matlab(path)
        if data["fs"] != 250:
            raise ValueError(f"expected 250 Hz in {path.name}, found {data['fs']}")
        trigger = data["trig"]
        eeg = sosfiltfilt(band, shaped(data["y"], f"the EEG of {path.name}", len(trigger), 8), axis=0)
        onsets = np.flatnonzero(np.diff(trigger, prepend=0))
        targets = shaped(onsets[trigger[onsets] == 1], f"the target flashes of {path.name}", 150)
        others = shaped(onsets[trigger[onsets] == -1], f"the other flashes of {path.name}", 1050)
        kept = np.union1d(targets, rng.choice(others, 300, replace=False))
        X.append(eeg[kept[:, None] + np.arange(0, 200, 5)].swapaxes(1, 2))
        y.append(trigger[kept] == 1)
    # The reported errors were measured on epochs rounded to half precision.
    return task(np.concatenate(X).astype("f2"), np.concatenate(y).astype(int), np.arange(len(paths)).repeat(450))


def racket_sports(path: Path) -> Arrays:
    data = r_object(path)
    return task(shaped(data["data"], "data", 303, 30, 6).swapaxes(1, 2), np.asarray(data["classes"]).astype(int))


def connectome(path: Path) -> Arrays:
    # The published list has no names.
    people, tensor = (data["attr"], data["tensor"]) if isinstance(data := r_object(path), dict) else data
    sex = np.array(list(people.iloc[:, 3]), str)
    if set(sex) != {"F", "M"}:
        raise ValueError("expected F and M in the fourth column of attr")
    return task(np.moveaxis(shaped(tensor, "tensor", 68, 68, 136), 2, 0), sex)


def covid(path: Path) -> Arrays:
    from tensorly.datasets import load_covid19_serology

    data = load_covid19_serology()
    classes = [str(name) for name in data.ticks[0]]
    with path.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["patient_ID"] != "NA"]  # Controls have no patient.
    # TensorLy drops the ids, but orders its samples by class, then by day, then by patient.
    rows.sort(key=lambda row: (float(row["days"].replace("NA", "inf")), int(row["patient_ID"])))
    rows.sort(key=lambda row: classes.index(row["group"]))
    if [row["group"] for row in rows] != classes:
        raise ValueError(f"the classes of its {len(rows)} samples differ from those of TensorLy's {len(classes)}")
    return task(np.asarray(data.tensor), classes, [int(row["patient_ID"]) for row in rows])


def signals(gradient: Path, wave: Path, cross: Path) -> Arrays:
    def read(path: Path, variable: str, *shape: int) -> np.ndarray:
        data = matlab(path)
        return shaped(data.popitem()[1] if len(data) == 1 else data[variable], path.name, *shape).astype(float)

    return {
        "gradient": read(gradient, "B_gradient", 128, 128),
        "wave": read(wave, "B_smooth_wave", 128, 128),
        "fading_cross": read(cross, "B", 32, 32, 32),
    }


SOURCES = {
    "sugar_colour": Source("cran/JOPS", ["data/Sugar.rda"], "Bro (1999)", partial(sugar, 1)),
    "sugar_ash": Source("cran/JOPS", ["data/Sugar.rda"], "Bro (1999)", partial(sugar, 2)),
    "olive_oil": Source("LQBQ/Second-order-algorithms-", ["Samples/eem_data.mat"], "Alves et al., UFRN", olive_oil),
    "wheat_protein": Source("mlesnoff/JchemoData.jl", ["data/wheatkernels_cui.jld2"], "Pedersen et al. (2002)", wheat),
    "p300": Source("dasdiptyajit/P300_speller", [f"data/S{n}.mat" for n in range(1, 6)], "posted by Das et al.", p300),
    "racket_sports": Source("cran/mlmts", ["data/RacketSports.RData"], "Bagnall et al. (2018)", racket_sports),
    "connectome": Source(
        "cran/tensorregress", ["data/HCP.rda"], "Human Connectome Project; Zhang et al. (2018)", connectome
    ),
    "covid_severity": Source(
        "meyer-lab/systemsSerology", ["syserol/data/ZoharCovData.csv"], "Zohar et al. (2020); Tan et al. (2021)", covid
    ),
    "signals": Source(
        "xnnjw/General-NSKTR",
        ["data/B_gradient.mat", "data/B_smooth_wave.mat", "data/B_3D_fadingcross.mat"],
        "the authors of NS-KTR",
        signals,
    ),
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("downloads", type=Path, help="the folder that holds the files, under their public names")
    parser.add_argument("--out", type=Path, default=os.environ.get("NSKTR_DATA", Path(__file__).parent / "data"))
    options, status = parser.parse_args(arguments), 0
    if not options.downloads.is_dir():
        parser.error(f"{options.downloads} is not a folder")
    for name, source in SOURCES.items():
        paths = [options.downloads / Path(path).name for path in source.paths]
        if absent := [path.name for path in paths if not path.is_file()]:
            print(f"{name}: skipped, no {', '.join(absent)}. See {source.where}")
            continue
        try:
            arrays = source.read(*paths)
        except Exception as error:  # Each format's reader has its own errors, and one bad file need not stop the rest.
            print(f"{name}: cannot convert {source.where}: {error!r}", file=sys.stderr)
            status = 1
            continue
        options.out.mkdir(parents=True, exist_ok=True)
        np.savez(target := options.out / f"{name}.npz", **arrays)
        print(f"{name}: wrote {target}. Credit: {source.credit}")
    return status


if __name__ == "__main__":
    sys.exit(main())
