"""Labels reach their own samples, however both are laid out."""

import csv
from contextlib import nullcontext

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import tifffile
import xarray
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk

pytestmark = pytest.mark.filterwarnings("ignore::nsktr_jax.data.disk.notes.Note")

BANDS = [1000, 1010, 1020]


def write(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def cubes(folder, values):
    """A cube at each place, filled with its value."""
    for place, value in values.items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / f"{place}.npy", np.full((2, 2, 3), float(value)))
    return folder


def hidden(data):
    return np.asarray(data.X).reshape(len(data.ids), -1)[:, 0].tolist()


IDS = [
    lambda number: str(number),
    lambda number: f"{number:03}",
    lambda number: f"leaf{number}",
    lambda number: f"sub-{number:02}",
    lambda number: f"{number % 3}_{number // 3}",
    lambda number: "_".join("a" * (number + 1)),
]
PLACES = [
    "{id}{tag}",
    "{id}/scan{scan}",
    "{id}/{scan}",
    "{id}/anat/{id}{tag}_T1w",
    "day{scan}/{id}",
    "{half}/{number}{tag}",
]


def in_files(place, name, scans, folder):
    """`place` spells each scan's path. In each half of the samples, their numbers start anew."""
    values = {}
    for number, scan in scans:
        tag = f"_rep{scan}" if scans[1][1] > 1 else ""
        values[place.format(id=name(number), scan=scan, half=number % 2, number=number // 2, tag=tag)] = number + 0.5
    return cubes(folder / "data", values)


def in_workbook(sheets, path):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def laid_out(rng, folder):
    """One data set in a random layout: the arguments that read it, and its labelled scans, unless it may be refused."""
    first = rng.integers(2)
    numbers = rng.permutation(np.arange(first, first + rng.integers(6, 13))).tolist()
    container = rng.choice(["files", "files", "table", "no ids", "workbook", "arrays"])
    place, style = rng.choice(PLACES), rng.integers(len(IDS))
    name = IDS[style]
    if container == "files" and "half" in place:
        name = lambda number: f"{number % 2}/{number // 2}"  # noqa: E731
    repeats = rng.choice([1, 3])
    scans = [(number, scan) for number in numbers for scan in range(1, repeats + 1)]
    spectra = [[name(number), number + 0.5, scan, 0.25] for number, scan in scans]
    rows = [(name(number), number + 0.5) for number in rng.permutation(numbers).tolist() if rng.random() > 0.1]
    count = len(rows) * repeats
    options = {"id_column": "Sample"} if rng.random() < 0.5 else {}
    if container == "no ids" and rng.random() < 0.5:
        rows, count = [row[:2] for row in spectra], len(scans)
        options["by_order"] = True
    table = [("Sample", "y"), *rows]
    if rng.random() < 0.3:  # an index, as pandas writes it
        table = [(index or "", *row) for index, row in enumerate(table)]
    labels = write(folder / "labels.csv", table)
    if container == "files":
        path = in_files(place, name, scans, folder)
        # An id that starts another, or a number that is a scan's too, has two readings.
        has_two_readings = name is IDS[-1] or (style < 2 and place == "{id}/{scan}")
        count = None if has_two_readings or not options else count
    elif container == "table":
        path = write(folder / "spectra.csv", [["Sample", *BANDS], *spectra])
    elif container == "no ids":
        path = write(folder / "spectra.csv", [BANDS, *(row[1:] for row in spectra)])
        count = count if "by_order" in options else None
    elif container == "arrays":
        np.savez(path := folder / "data.npz", X=[row[1:] for row in spectra], ids=[row[0] for row in spectra])
    else:
        path = in_workbook([table, [["Sample", *BANDS], *spectra]][:: rng.choice([1, -1])], folder / "study.xlsx")
        labels = path if rng.random() < 0.5 else None
    return (path, labels, "y"), options, count


@pytest.mark.parametrize("seed", range(200))
def test_every_layout_gives_each_sample_its_own_label_or_is_refused(tmp_path, seed):
    arguments, options, count = laid_out(np.random.default_rng(seed), tmp_path)
    try:
        data = nk.read_dataset(*arguments, **options)
    except ValueError:
        assert count is None
        return
    assert hidden(data) == data.y.tolist() and count in (None, len(data.y))
    groups = np.arange(len(data.y)) if data.groups is None else data.groups
    assert len(set(groups)) == len(set(data.y)) == len(set(zip(groups, data.y, strict=True)))


def test_samples_without_ids_are_paired_only_on_request_and_in_equal_numbers(tmp_path):
    spectra = write(tmp_path / "spectra.csv", [BANDS, *([value, 0.5, 0.2] for value in (1.5, 2.5, 3.5))])
    np.save(array := tmp_path / "X.npy", np.array([[1.5, 0], [2.5, 0], [3.5, 0]]))
    rows = [("Sample", "y"), (1, 1.5), (2, 2.5), (3, 3.5)]
    for path in (spectra, array):
        with pytest.raises(ValueError, match="have no ids.*`by_order=True`"):
            nk.read_dataset(path, write(tmp_path / "labels.csv", rows), "y")
        data = nk.read_dataset(path, tmp_path / "labels.csv", "y", by_order=True)
        assert hidden(data) == data.y.tolist() == [1.5, 2.5, 3.5]
        with pytest.raises(ValueError, match="3 samples be paired in order with 2 rows"):
            nk.read_dataset(path, write(tmp_path / "labels.csv", rows[:3]), "y", by_order=True)


def test_ids_that_match_win_over_the_order(tmp_path):
    spectra = write(tmp_path / "spectra.csv", [["id", *BANDS], ["a", 1.5, 0.5, 0.2], ["b", 2.5, 0.5, 0.2]])
    labels = write(tmp_path / "labels.csv", [("id", "y"), ("b", 2.5), ("a", 1.5)])
    assert nk.read_dataset(spectra, labels, "y", by_order=True).y.tolist() == [1.5, 2.5]


def test_the_start_of_a_name_needs_the_id_column_and_an_exact_match_wins(tmp_path):
    folder = cubes(tmp_path / "data", {"s1_a": 1, "s1_b": 1, "s10_a": 10, "s2": 2, "s2_mask": 0, "s1.5_a": 0})
    labels = write(tmp_path / "labels.csv", [("plant", "y"), ("s1", 1), ("s10", 10), ("s2", 2)])
    with pytest.raises(ValueError, match="name the `id_column`"):
        nk.read_dataset(folder, labels, "y")
    with pytest.warns(UserWarning, match="2 samples left out, with no row.*s1.5_a.*s2_mask"):
        data = nk.read_dataset(folder, labels, "y", id_column="plant")
    assert hidden(data) == data.y.tolist() and data.groups.tolist() == ["s10", "s1", "s1", "s2"]
    assert nk.read_dataset(folder, labels, "y", id_column="plant", groups=False).groups is None


def test_a_file_name_in_several_folders_is_ambiguous_until_its_column_is_named(tmp_path):
    folder = cubes(tmp_path / "data", {"may/a": 1, "may/b": 2, "june/a": 1, "june/b": 2})
    labels = write(tmp_path / "labels.csv", [("id", "y"), ("a", 1), ("b", 2)])
    with pytest.raises(ValueError, match="could mean any of 'june/a', 'may/a'.*`id_column`"):
        nk.read_dataset(folder, labels, "y")
    data = nk.read_dataset(folder, labels, "y", id_column="id")
    assert data.ids == ["june/a", "june/b", "may/a", "may/b"] and hidden(data) == data.y.tolist()


def test_a_path_names_no_file_of_another_folder(tmp_path):
    folder = cubes(tmp_path / "data", {"healthy/1": 1, "healthy/3": 3, "rust/1": 5})
    rows = [("file", "y"), ("C:\\data\\healthy\\1.npy", 1), ("rust/3.npy", 7), ("./rust/1", 5)]
    data = nk.read_dataset(folder, write(tmp_path / "labels.csv", rows), "y")
    assert hidden(data) == data.y.tolist() == [1, 5]


def test_a_counter_that_is_titled_as_ids_does_not_beat_the_column_that_names_all(tmp_path):
    folder = cubes(tmp_path / "data", {"2": 2, "3": 3, "4": 4, "9": 9})
    labels = write(tmp_path / "labels.csv", [("ID", "tag", "y"), (1, 9, 9), (2, 4, 4), (3, 3, 3), (4, 2, 2)])
    with pytest.raises(ValueError, match="'ID', 'tag' could each hold the ids"):
        nk.read_dataset(folder, labels, "y")
    assert nk.read_dataset(folder, labels, "y", id_column="tag").y.tolist() == [2, 3, 4, 9]


def test_groups_that_are_the_classes_are_refused(tmp_path):
    rows = [(kind.upper(), kind, plot, 0.1, 0.2, 0.3) for plot, kind in enumerate(["oak", "elm"] * 3)]
    path = write(tmp_path / "spectra.csv", [("Sample", "kind", "plot", *BANDS), *rows])
    with pytest.raises(ValueError, match="Each class lies in one group.*`groups`.*`groups=False`"):
        nk.read_dataset(path, target="kind")
    assert nk.read_dataset(path, target="kind", groups=False).groups is None
    assert nk.read_dataset(path, target="kind", groups="plot").groups.tolist() == list(range(6))
    with pytest.raises(ValueError, match="looks like an id"):
        nk.KruskalClassifier().fit(np.eye(12), [f"leaf{number}" for number in range(12)])
    with pytest.raises(ValueError, match="Each class lies in one group"):
        nk.KruskalClassifier().fit(np.eye(12), np.arange(12) % 2, groups=np.arange(12) % 2)


def test_named_arrays_of_one_file(tmp_path):
    X, y = np.arange(12.0).reshape(4, 3), np.arange(4.0)
    arrays = {"Xcal": X, "Ycal": y, "Xtest": X[:2], "names": np.array([*"aabb"], object)}
    scipy.io.savemat(path := tmp_path / "study.mat", arrays)
    data = nk.read_dataset(path, target="Ycal", variable="Xcal", id_column="names")
    assert (data.y.tolist(), data.groups.tolist()) == (y.tolist(), [*"aabb"])
    np.testing.assert_array_equal(data.X, X)


def test_a_spectral_library_and_its_table(tmp_path):
    np.arange(6, dtype="<f4").repeat(2).tofile(tmp_path / "library.sli")
    (tmp_path / "library.hdr").write_text(
        "ENVI\nsamples = 4\nlines = 3\nbands = 1\nfile type = ENVI Spectral Library\ndata type = 4\n"
        "interleave = bsq\nbyte order = 0\nwavelength = {500, 510, 520, 530}\nspectra names = {roof, road, lawn}\n"
    )
    labels = write(tmp_path / "labels.csv", [("name", "y"), ("lawn", 4), ("roof", 0)])
    data = nk.read_dataset(tmp_path / "library.sli", labels, "y")
    assert data.ids == ["roof", "lawn"] and hidden(data) == data.y.tolist()
    assert data.wavelengths.tolist() == [500, 510, 520, 530]


def test_a_pattern_chooses_the_samples(tmp_path):
    folder = cubes(tmp_path, {"a/a_T1": 1, "a/a_T2": 9, "b/b_T1": 2, "b/b_T2": 9, "mean": 9, "median": 9})
    assert hidden(nk.read_dataset(folder)) == [9, 9]
    with pytest.raises(ValueError, match=r"matches the `pattern`.*\*\*/"):
        nk.read_dataset(folder, pattern="*_T1.npy")
    data = nk.read_dataset(folder, pattern="**/*_T1.npy")
    assert (data.ids, hidden(data)) == (["a", "b"], [1, 2])


def test_a_table_of_points_is_told_what_a_scene_takes(tmp_path):
    tifffile.imwrite(tmp_path / "scene.tif", np.ones((9, 9, 5), "f4"), planarconfig="contig", photometric="minisblack")
    labels = write(tmp_path / "plots.csv", [("plot", "x", "y", "carbon"), ("p", 1, 2, 0.5)])
    for options in ({}, {"patch": 3}):
        with pytest.raises(ValueError, match="points in a GeoJSON"):
            nk.read_dataset(tmp_path / "scene.tif", labels, "carbon", **options)


@pytest.mark.parametrize("options", [{}, {"lazy": True}, {"memory": 100}])
def test_an_estimator_keeps_replicates_together_unasked(tmp_path, monkeypatch, options):
    def folds(strata, is_class, groups, *rest):
        raise InterruptedError(groups)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("nsktr_jax.estimators.base.default_folds", folds)
    rows = [(f"s{row // 3}", row // 3 if row else "", row, 0.5, 0.25) for row in range(31)]
    data = nk.read_dataset(write(tmp_path / "a.csv", [("id", "y", *BANDS), *rows]), target="y", **options)
    picked = np.arange(2, 29)[::-1]
    pipeline = make_pipeline(nk.Preparation(standardize=True), nk.KruskalRegressor())
    for model in (nk.KruskalRegressor(), pipeline):
        with pytest.raises(InterruptedError) as stopped:
            model.fit(data.X[picked], data.y[picked])
        [groups] = stopped.value.args
        np.testing.assert_array_equal(groups[:, None] == groups, data.y[picked, None] == data.y[picked])


def test_sheet_names_the_samples_and_the_labels_find_their_own(tmp_path):
    spectra = [[["id", *BANDS], ["a", first, 0.5, 0.2], ["b", first + 1, 0.5, 0.2]] for first in (7.5, 1.5)]
    labels = [["id", "y"], ["b", 2.5], ["a", 1.5]]
    path = in_workbook([*spectra, labels], tmp_path / "study.xlsx")
    with pytest.raises(ValueError, match="`sheet`: 'Sheet1', 'Sheet2'"):
        nk.read_dataset(path, target="y")
    data = nk.read_dataset(path, target="y", sheet="Sheet2")
    assert hidden(data) == data.y.tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match="save the right one by itself"):
        nk.read_dataset(in_workbook([*spectra, labels, labels], path), target="y", sheet="Sheet2")
    data = nk.read_dataset(path, in_workbook([labels], tmp_path / "labels.xlsx"), "y", sheet="Sheet2")
    assert hidden(data) == data.y.tolist()


def test_a_mistyped_id_column_is_refused(tmp_path):
    path = write(
        tmp_path / "a.csv", [("plot", "y", *BANDS), *((101 + row // 2, row, 0.1, 0.2, 0.3) for row in range(6))]
    )
    with pytest.raises(ValueError, match="no column 'plto'"):
        nk.read_dataset(path, target="y", id_column="plto")
    assert (
        nk.read_dataset(path, target="y", id_column="plot").groups.tolist() == ["101"] * 2 + ["102"] * 2 + ["103"] * 2
    )


def test_no_scan_in_a_subfolder_is_lost_and_no_hidden_one_is_taken(tmp_path):
    folder = cubes(tmp_path, {"a/data": 1, "a/scan": 2, "b/data": 3, "b/scan": 4, ".trash/old": 9})
    assert hidden(nk.read_dataset(folder)) == hidden(nk.read_dataset(folder, pattern="**/*.npy")) == [1, 2, 3, 4]


@pytest.mark.parametrize("first", [["a", "a", "b", "b", "c", "c"], [7, 7, 3, 3, 9, 9]])
@pytest.mark.parametrize("lazy", [False, True])
def test_replicates_under_any_title_are_groups_even_after_arithmetic(tmp_path, first, lazy):
    path = write(tmp_path / "a.csv", [("Specimen", *BANDS), *((name, 0.1, 0.2, 0.3) for name in first)])
    data = nk.read_dataset(path, lazy=lazy)
    assert data.groups.tolist() == list(map(str, first))
    assert np.diff(np.log(data.X).footprints.groups).astype(bool).tolist() == [False, True, False, True, False]


@pytest.mark.parametrize("place, samples, scans", [("{0}/{1}", 4, 3), ("{1}/{0}", 5, 2), ("{0}/{1}", 3, 3)])
def test_numbered_files_in_numbered_folders(tmp_path, place, samples, scans):
    values = {place.format(sample, scan): sample for sample in range(1, samples + 1) for scan in range(1, scans + 1)}
    labels = write(tmp_path / "labels.csv", [("id", "y"), *((sample, sample) for sample in range(1, samples + 1))])
    arguments = cubes(tmp_path / "data", values), labels, "y"
    with pytest.raises(ValueError, match="could belong to") if samples == scans else nullcontext():
        data = nk.read_dataset(*arguments, id_column="id")
        assert hidden(data) == data.y.tolist() and len(data.y) == samples * scans


def test_files_from_0_and_rows_from_1_are_refused(tmp_path):
    folder = cubes(tmp_path / "data", {str(number): number for number in range(5)})
    labels = write(tmp_path / "labels.csv", [("Sample", "y"), *((number, number) for number in range(1, 6))])
    with pytest.raises(ValueError, match="numbered from 0.*`id_column`"):
        nk.read_dataset(folder, labels, "y")
    assert hidden(nk.read_dataset(folder, labels, "y", id_column="Sample")) == [1, 2, 3, 4]


def test_a_column_of_numbers_that_both_tables_have_is_offered_as_the_ids(tmp_path):
    path = write(tmp_path / "a.csv", [("Plot", *BANDS), *((plot, plot, 0.2, 0.3) for plot in (13, 11, 12))])
    labels = write(tmp_path / "labels.csv", [("Plot", "y"), (11, 11), (12, 12), (13, 13)])
    with pytest.raises(ValueError, match="If 'Plot' holds them in both tables, name it as `id_column`"):
        nk.read_dataset(path, labels, "y")
    assert nk.read_dataset(path, labels, "y", id_column="Plot").y.tolist() == [13, 11, 12]


def test_blank_rows_do_not_shift_an_order(tmp_path):
    path = write(tmp_path / "a.csv", [BANDS, [1, 2, 3], [""] * 3, [3, 2, 3], [4, 2, 3]])
    labels = write(tmp_path / "labels.csv", [["y"], [1], [2], [""], [4]])
    with pytest.raises(ValueError, match="blank rows in different places"):
        nk.read_dataset(path, labels, "y", by_order=True)


def test_a_sheet_of_other_samples_lends_no_labels(tmp_path):
    sheets = [["ID", "y", *BANDS], [1, 5, 0.1, 0.2, 0.3]], [["ID", *BANDS], [1, 0.4, 0.5, 0.6]]
    with pytest.raises(ValueError, match="no column 'y'"):
        nk.read_dataset(in_workbook(sheets, tmp_path / "a.xlsx"), target="y", sheet="Sheet2")


def test_a_data_sets_own_names_meet_a_table(tmp_path):
    X = np.arange(3.0)[:, None] * np.ones(4)
    xarray.Dataset({"X": (("leaf", "band"), X)}, {"leaf": [*"cab"]}).to_netcdf(tmp_path / "a.nc")
    np.savez(tmp_path / "a.npz", X=X, leaf=[*"cab"])
    pd.Series([1, 2, 0], [*"abc"], name="y").to_csv(tmp_path / "series.csv")
    assert nk.read_dataset(tmp_path / "a.nc", tmp_path / "series.csv", "y").y.tolist() == [0, 1, 2]
    labels = write(tmp_path / "labels.csv", [("leaf", "y"), ("a", 1), ("b", 2), ("c", 0)])
    assert nk.read_dataset(tmp_path / "a.npz", labels, "y", id_column="leaf").y.tolist() == [0, 1, 2]


@pytest.mark.parametrize("mark, labels", [("NA", ["a", "b"]), ("<0.05", [1.5, 2.5])])
def test_marks_in_a_data_sets_text_are_read_as_in_a_table(tmp_path, mark, labels):
    np.savez(path := tmp_path / "a.npz", X=np.eye(3), y=[mark, *map(str, labels)])
    with pytest.raises(ValueError, match="`missing`"):
        nk.read_dataset(path)
    data = nk.read_dataset(path, missing=[mark])
    assert data.y.tolist() == labels and np.array_equal(data.X, np.eye(3)[1:])


def test_columns_of_bands_are_matched_by_name(tmp_path):
    def spectra(bands):
        rows = [["id", *bands], *([name, *(len(band) + int(band[1]) for band in bands)] for name in "ab")]
        return nk.read_dataset(write(tmp_path / "a.csv", rows)).X

    steps = nk.Preparation().fit(spectra(["B1", "B2", "B3", "B8A"]))
    assert steps.transform(spectra(["B8A", "B3", "B2", "B1"]))[0].tolist() == [3, 4, 5, 11]
    with pytest.raises(ValueError, match="other bands"):
        steps.transform(spectra(["B5", "B6", "B7", "B8"]))


@pytest.mark.parametrize(
    "first, second",
    [
        ([("nm", "OD"), (400, 1), (410, 1)], [("nm", "%T"), (400, 9), (410, 9)]),
        ([("YUNITS", "ABSORBANCE"), (400, 1), (410, 1)], [("YUNITS", "TRANSMITTANCE"), ("XY",), (400, 9), (410, 9)]),
        ([("time", "Fz", "Cz"), (0, 1, 2), (1, 1, 2)], [("time", "Fz", "Cz"), (0, 1, 2), (4, 1, 2)]),
    ],
)
def test_files_that_differ_in_their_quantity_or_times_are_refused(tmp_path, first, second):
    write(tmp_path / "a.csv", first)
    write(tmp_path / "b.csv", second)
    with pytest.raises(ValueError, match="in units of|other coordinates"):
        nk.read_dataset(tmp_path)
