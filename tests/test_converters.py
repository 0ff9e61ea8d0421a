"""The benchmark's converter, on mock files laid out as their publishers describe them."""

import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from tensorly.datasets import load_covid19_serology

import convert


def counting(*shape):
    return np.arange(np.prod(shape), dtype=float).reshape(shape)


def write_r(path, **members):
    rdata.write_rda(path, {path.stem: members}, compression=None)


def converted(folder, name):
    assert convert.main([str(folder), "--out", str(folder / "out")]) == 0
    with np.load(folder / "out" / f"{name}.npz") as data:
        assert name == "signals" or (set(data) == {"X", "y", "groups"} and data["X"].dtype == np.float32)
        return dict(data)


def refusal(folder, capsys):
    assert convert.main([str(folder), "--out", str(folder / "out")]) == 1
    return capsys.readouterr().err


def write_strokes(folder):
    write_r(folder / "RacketSports.RData", data=list(counting(303, 30, 6)), classes=np.arange(303.0) % 4 + 1)


def test_sugar_is_folded_into_emission_by_excitation(tmp_path):
    write_r(tmp_path / "Sugar.rda", X=counting(268, 3997), y=counting(268, 3))
    colour, ash = converted(tmp_path, "sugar_colour"), converted(tmp_path, "sugar_ash")
    assert colour["X"].shape == (268, 571, 7)
    assert colour["X"][2, 5, 3] == 2 * 3997 + 3 * 571 + 5
    assert (colour["y"][10], ash["y"][10], ash["y"].dtype) == (31, 32, float)
    assert list(ash["groups"][[0, 11, 12, 267]]) == [0, 0, 1, 22]


@pytest.mark.parametrize("kind", [object, str], ids=["cells", "characters"])
def test_olive_oil_is_grouped_by_brand(tmp_path, kind):
    names = [f"{brand}0{n}00" for brand in "ABCD" for n in range(10)]
    names += [f"P{brand}{n + 1:02}" for brand in "ABCD" for n in range(10)]
    content = {"cube": counting(80, 501, 13), "concentrations": counting(80, 1), "sample_names": np.array(names, kind)}
    savemat(tmp_path / "eem_data.mat", content)
    data = converted(tmp_path, "olive_oil")
    assert_array_equal(data["X"], content["cube"])
    assert_array_equal(data["y"], np.arange(80))
    assert_array_equal(data["groups"], np.arange(80) // 10 % 4)


@pytest.mark.parametrize("in_place", [False, True])
def test_wheat_joins_the_calibration_and_test_sets(tmp_path, in_place):
    X, y = counting(523, 100), np.linspace(7, 17, 523)
    frame = np.dtype([("columns", h5py.ref_dtype), ("colindex", [("names", h5py.ref_dtype)])])
    with h5py.File(tmp_path / "wheatkernels_cui.jld2", "w", userblock_size=512) as file:

        def store(value, dtype=None):
            return file.create_dataset(str(len(file)), data=np.array(value, dtype)).ref

        def table(names, columns):
            value = store([store(column) for column in columns], h5py.ref_dtype), (store(names, h5py.string_dtype()),)
            return value if in_place else store(value, frame)

        tables = {}
        for part, rows in {"train": slice(415), "test": slice(415, None)}.items():
            tables[f"X{part}"] = table([str(850 + 2 * n) for n in range(100)], X[rows].T)
            tables[f"Y{part}"] = table(["other", "prot"], [-y[rows], y[rows]])
        file["dat"] = np.array(
            tuple(tables.values()), [(title, frame if in_place else h5py.ref_dtype) for title in tables]
        )
    data = converted(tmp_path, "wheat_protein")
    assert_array_equal(data["X"], X)
    assert_array_equal(data["y"], y)
    assert_array_equal(data["groups"], np.arange(523))


def test_p300_epochs_are_filtered_and_start_at_the_flash(tmp_path):
    # Targets fall on the crest of a 5 Hz wave, and the other flashes in its trough.
    time, trigger = np.arange(57000), np.zeros((57000, 1))
    trigger[2000::350][:150], trigger[2025::50][:1050] = 1, -1
    for subject in range(1, 6):
        eeg = np.outer(np.cos(2 * np.pi * time / 50), subject + np.arange(8))
        drift_and_hum = 100 + np.cos(2 * np.pi * time / 5)[:, None]
        savemat(tmp_path / f"S{subject}.mat", {"y": eeg + drift_and_hum, "trig": trigger, "fs": 250})
    X, y, groups = converted(tmp_path, "p300").values()
    assert list(np.bincount(groups)) == [450] * 5 and list(np.bincount(groups, y)) == [150] * 5
    heights = (2 * y - 1)[:, None] * (groups[:, None] + 1 + np.arange(8))
    assert_allclose(X, heights[..., None] * np.cos(2 * np.pi * np.arange(40) / 10), atol=0.02)
    assert_array_equal(converted(tmp_path, "p300")["y"], y)


def test_racket_strokes_become_channel_by_time(tmp_path):
    write_strokes(tmp_path)
    data = converted(tmp_path, "racket_sports")
    assert data["X"].shape == (303, 6, 30) and data["X"][2, 4, 7] == 2 * 180 + 7 * 6 + 4
    assert data["y"].dtype.kind == "i" and list(data["y"][:5]) == [1, 2, 3, 4, 1]


def test_connectomes_put_people_first(tmp_path):
    sex = ["F"] * 65 + ["M"] * 71
    people = pd.DataFrame({"Subject": 1.0, "Release": 2.0, "Acquisition": 3.0, "Gender": pd.Categorical(sex)})
    write_r(tmp_path / "HCP.rda", tensor=counting(68, 68, 136), attr=people)
    data = converted(tmp_path, "connectome")
    assert data["X"].shape == (136, 68, 68) and data["X"][5, 1, 2] == (68 + 2) * 136 + 5
    assert list(data["y"]) == sex


def test_covid_patients_follow_tensorlys_order(tmp_path, capsys):
    serology, path = load_covid19_serology(), tmp_path / "ZoharCovData.csv"
    # Neither the ids alone nor the days as text would sort into this order.
    patients = [1000 - 10 * (n // 3) + n % 3 for n in range(438)]
    rows = [f"s{n},{patients[n]},{group},{n // 3}" for n, group in enumerate(serology.ticks[0])]
    rows[-1] = f"undated,{patients[-1]},Deceased,NA"
    lines = ["sample_ID,patient_ID,group,days", "PBS,NA,NA,NA", *reversed(rows)]
    path.write_text("\n".join(lines))
    data = converted(tmp_path, "covid_severity")
    assert list(data["groups"]) == patients
    assert list(data["y"][[0, -1]]) == ["Negative", "Deceased"]
    assert_allclose(data["X"], serology.tensor, rtol=1e-6)
    path.write_text("\n".join(lines[:-1]))
    assert "its 437 samples differ" in refusal(tmp_path, capsys)


def test_signals(tmp_path):
    savemat(tmp_path / "B_gradient.mat", {"named_otherwise": counting(128, 128)})
    savemat(tmp_path / "B_smooth_wave.mat", {"B_smooth_wave": -counting(128, 128), "size": 128})
    savemat(tmp_path / "B_3D_fadingcross.mat", {"B": counting(32, 32, 32)})
    data = converted(tmp_path, "signals")
    assert (data["gradient"][1, 2], data["wave"][1, 2], data["fading_cross"][1, 2, 3]) == (130, -130, 1091)


def test_absent_sources_say_where_to_get_them(tmp_path, capsys):
    (tmp_path / "S1.mat").touch()
    assert convert.main([str(tmp_path), "--out", str(tmp_path / "out")]) == 0
    notes = capsys.readouterr().out
    assert "sugar_ash: skipped, no Sugar.rda. See github.com/cran/JOPS, data/Sugar.rda" in notes
    assert "p300: skipped, no S2.mat" in notes and notes.count("skipped") == 9
    assert not (tmp_path / "out").exists()


def test_bad_files_are_named_and_the_rest_converted(tmp_path, capsys):
    write_r(tmp_path / "Sugar.rda", X=counting(268, 5), y=counting(268, 3))
    (tmp_path / "eem_data.mat").write_text("<html>The page about the file, saved in its place.</html>" * 9)
    write_strokes(tmp_path)
    errors = refusal(tmp_path, capsys)
    assert "expected shape (268, 3997) for X, found (268, 5)" in errors and "eem_data.mat" in errors
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["racket_sports.npz"]


def test_importing_loads_no_format_library():
    heavy = "{'rdata', 'h5py', 'scipy', 'tensorly', 'jax'}"
    code = f"import runpy, sys; runpy.run_path(sys.argv[1]); print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code, convert.__file__], text=True).strip() == "set()"
