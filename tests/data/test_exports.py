"""Small look-alikes of what spectrometers and cameras export."""

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.signal import savgol_filter

import nsktr_jax as nk
from problems import write_envi

M = np.random.default_rng(0).uniform(0.1, 0.9, (6, 4)).round(3)
EM, EX = np.arange(300, 312, 2), np.array([220, 225, 230, 235])
ROWS = [(em, *row) for em, row in zip(EM, M, strict=True)]

pytestmark = pytest.mark.filterwarnings("ignore::nsktr_jax.data.disk.notes.Note")


def table(path, rows, between=","):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(between.join(map(str, row)) + "\n" for row in rows))
    return path


def paired(names):
    lines = [[cell for value in row[1:] for cell in (row[0], value)] for row in ROWS]
    return [[cell for name in names for cell in (name, "")], ["Wavelength (nm)", "Intensity"] * 4, *lines, [], ["Log"]]


LANDSCAPES = {
    "cary.csv": paired([f"stn3_EX_{ex}.00" for ex in EX]),
    "cary_3d.csv": [("Wavelength (nm)", "Z Axis"), ("", *(f"01_EX_{ex}.00" for ex in EX)), ("", 1, 2, 3, 4), *ROWS],
    "aqualog.dat": [("Sample - Blank", *EX), ("nm", "", "", "", ""), ("Normalized by 75.3", "", "", "", ""), *ROWS],
    "shimadzu.TXT": [(em, value) for scan in M.T for em, value in zip(EM, scan, strict=True)],
}


@pytest.mark.parametrize("name", LANDSCAPES)
def test_landscapes_in_a_subfolder_for_each_day(tmp_path, name):
    for index in range(3):
        table(tmp_path / f"day{index // 2}/{index}{name}", LANDSCAPES[name], "," if "csv" in name else "\t")
    table(tmp_path / "notes.txt", [["The lamp was changed."]])
    np.testing.assert_array_equal(nk.read_dataset(tmp_path).X, [M] * 3)
    axes = nk.open_cube(tmp_path / f"day0/0{name}").axes
    assert (axes[0].coordinates, axes[1].coordinates) == (tuple(EM), None if "shim" in name else tuple(EX))


@pytest.mark.parametrize("step", [1, -1])
def test_raman_shifts_may_be_negative_and_stay_in_their_unit(tmp_path, step):
    shifts = np.arange(-20.5, 39, 10)[::step]
    for name in "ab":
        table(tmp_path / f"{name}.txt", [("Raman shift", "counts"), *zip(shifts, M[:, 0], strict=True)], "\t")
    found = nk.Preparation("-15-10cm-1").fit_transform(nk.read_dataset(tmp_path).X)
    np.testing.assert_array_equal(found[0], M[(shifts > -15) & (shifts < 10), 0])


@pytest.mark.parametrize("bands", ["3994-3998cm-1", "3998-3994 1/cm", "2501-2504nm", "2-4"])
def test_bands_of_a_bruker_spectrum(tmp_path, bands):
    cube = nk.open_cube(table(tmp_path / "a.dpt", zip(range(4000, 3988, -2), M[:, 0], strict=True), "\t"))
    np.testing.assert_array_equal(nk.Preparation(bands).fit_transform([cube])[0], M[1:4, 0])


def test_a_range_trims_each_axis_of_a_landscape_that_it_meets(tmp_path):
    for name in "ab":
        table(tmp_path / f"{name}.csv", [("", *EX), *ROWS])
    X = nk.read_dataset(tmp_path).X
    for bands, expected in {"225-304nm": M[:3, 1:], "302-400nm": M[1:], "220nm,230nm": M[:, [0, 2]]}.items():
        np.testing.assert_array_equal(nk.Preparation(bands).fit_transform(X)[0], expected)
    with pytest.raises(ValueError, match="No row or column"):
        nk.Preparation("500-600nm").fit(X)


def test_one_of_several_columns_is_the_spectrum_or_must_be_named(tmp_path):
    titles = "Wavelength (nm)", "Dark", "Absorbance (AU)", "Reference Signal", "Sample Signal"
    np.testing.assert_array_equal(nk.open_cube(table(tmp_path / "a.csv", [titles, *ROWS])).values, M[:, 1])
    path = table(tmp_path / "a.csv", [("Wavelength (nm)", "Reflectance", "Absorbance", "x", "y"), *ROWS])
    with pytest.raises(ValueError, match="`variable`"):
        nk.open_cube(path)
    np.testing.assert_array_equal(nk.open_cube(path, "Absorbance").values, M[:, 1])


SPECTRA = [(name, 1 + row, *spectrum) for row, (name, spectrum) in enumerate(zip("abcd", M.T, strict=True))]
TABLES = {
    "columns": [("Wavelength (nm)", *"abcd"), ("fat", 1, 2, 3, 4), *ROWS],
    "indexed columns": [("", "nm", *"abcd"), (0, "fat", 1, 2, 3, 4), *((n, *row) for n, row in enumerate(ROWS, 1))],
    "a row of comments": [("Wavelength (nm)", *"abcd"), ("", "w", "x", "y", "z"), ("fat", 1, 2, 3, 4), *ROWS],
    "untitled columns": [("", *"abcd"), ("fat", 1, 2, 3, 4), *ROWS],
    "wavelengths below": [("id", "fat", *(f"band{n}" for n in range(1, 7))), ("", "", *EM), *SPECTRA],
    "wavelengths below one name": [("id", "fat", *["Abs"] * 6), ("nm", "%", *EM), *SPECTRA],
    "numbers below": [("id", "fat", *EM), ("", "", *range(1, 7)), *SPECTRA],
    "summaries": [("id", "fat", *EM), *SPECTRA, ("Mean", 2.5, *M.mean(1)), ("Exported on Monday",)],
    "units below": [("id", "fat", *EM), ("", "%", *["nm"] * 6), *SPECTRA],
}


@pytest.mark.parametrize("layout", TABLES)
def test_tables_of_spectra(tmp_path, layout):
    data = nk.read_dataset(table(tmp_path / "a.csv", TABLES[layout]), target="fat")
    np.testing.assert_array_equal(data.X, M.T)
    assert (data.ids, data.y.tolist(), data.wavelengths.tolist()) == ([*"abcd"], [1, 2, 3, 4], EM.tolist())


def test_samples_in_pairs_of_columns(tmp_path):
    data = nk.read_dataset(table(tmp_path / "a.csv", paired("abcd")))
    assert data.ids == [*"abcd"] and np.array_equal(data.X, M.T)


@pytest.mark.parametrize("header", [("Wavelength", *EX), ("", 1, 2, 3, 4)])
def test_a_table_that_could_be_turned_either_way_is_refused(tmp_path, header):
    with pytest.raises(ValueError, match="each row or in each column.*`id_column`"):
        nk.read_dataset(table(tmp_path / "a.csv", [header, *ROWS]))


def test_sheets_of_one_workbook_share_no_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    book = openpyxl.Workbook()
    for factor in (1, 2):
        sheet = book.create_sheet(str(factor))
        for row in [["id", *EM.tolist()], *([f"s{n}", *(factor * row).tolist()] for n, row in enumerate(M.T))]:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    for factor in (1, 2):
        X = nk.read_dataset(tmp_path / "a.xlsx", sheet=str(factor), memory=10).X
        np.testing.assert_allclose(nk.Preparation("2-6", memory=10).fit_transform(X), factor * M.T[:, 1:])


@pytest.mark.parametrize(
    "name, kind",
    {"a.0": "OPUS", "a.spc": "SPC", "a.SPA": "SPA", "a.asd": "ASD", "a.jdx": "JCAMP", "a.txt": "JCAMP"}.items(),
)
def test_other_formats_of_spectra_are_refused_by_name(tmp_path, name, kind):
    table(path := tmp_path / name, [["##TITLE=oil"], *((em, 1) for em in EM)], " ")
    for read in (lambda: nk.open_cube(path), lambda: nk.read_dataset(tmp_path)):
        with pytest.raises(ValueError, match=f"{kind}.*Export it as"):
            read()


@pytest.mark.parametrize("seed", range(3))
def test_preprocessing_follows_the_wavelengths_and_stops_at_gaps(tmp_path, seed):
    rng, nm = np.random.default_rng(seed), np.r_[700:900:20, 1100:1300:20]
    X, order = rng.random((5, 20)), rng.permutation(20) if seed else np.arange(20)[::-1]
    np.savez(tmp_path / "a.npz", X=X[:, order], wavelengths=nm[order])
    found = nk.Preparation(preprocess="savgol:5:2:1").fit_transform(nk.read_dataset(tmp_path / "a.npz").X)
    expected = np.hstack([savgol_filter(run, 5, 2, 1) for run in np.split(X, 2, 1)])
    np.testing.assert_allclose(found, expected[:, order], atol=1e-12)


@pytest.mark.parametrize("steps", ["savgol:5:2:1,snv", "savgol:5:2:1,msc", "savgol:5:3:2,savgol:3:1,snv"])
def test_a_flat_spectrum_stays_flat(steps):
    X = np.r_[np.ones((1, 12)), np.random.default_rng(0).random((5, 12))]
    assert np.ptp(nk.Preparation(preprocess=steps).fit_transform(X)[0]) < 1e-9


def test_what_has_no_absorbance_is_filled():
    np.testing.assert_allclose(
        nk.Preparation(fill=0.01, preprocess="absorbance").fit_transform([[0.1, -1], [0, 1]]), [[1, 2], [2, 0]]
    )


def test_a_prisma_cube_gets_its_bands_last(tmp_path):
    with h5py.File(tmp_path / "a.he5", "w") as file:
        file["Data Fields/VNIR_Cube"] = stored = np.arange(48, dtype="u2").reshape(3, 4, 4)
        file.attrs.update(List_Cw_Vnir=[0, 900, 700, 500.0], L2ScaleVnirMin=1.0, L2ScaleVnirMax=3.0)
    cube = nk.open_cube(tmp_path / "a.he5")
    np.testing.assert_allclose(cube.values, (1 + stored.swapaxes(1, 2) / 65535 * 2) * [np.nan, 1, 1, 1], rtol=1e-6)
    assert cube.wavelengths.tolist() == [0, 900, 700, 500]


NM, LINE = [500, 600, 700, 800], np.ones((2, 5, 4), "<u2")


def capture(folder, white=1100 * LINE, dark=100 * LINE, counts=500 * LINE, told=("", ""), names="{}Reference"):
    folder.mkdir(exist_ok=True)
    write_envi(folder / names.format("white"), white, NM, told[0])
    write_envi(folder / names.format("dark"), dark, NM, told[1])
    return write_envi(folder / "raw", counts, NM, told[1])


@pytest.mark.parametrize(
    "told, expected",
    [
        ("tint = {}\n", 0.2),
        (";Exposure (ms) = {}\n", 0.2),
        ("integration time = {{{0}, {0}, 3, 3}}\n", [0.2, 0.2, 0.4, 0.4]),
        ("tint1 = 7\nvimg1 = {{1, 1}}\ntint2 = {}\nvimg2 = {{2, 4}}\n", [0.4, 0.2, 0.2, 0.2]),
    ],
)
def test_each_makers_exposure_counts(tmp_path, told, expected):
    path = capture(tmp_path, told=(told.format(5), told.format(10.0)))
    np.testing.assert_allclose(nk.read_dataset(path).X[0], LINE * expected, rtol=1e-6)


@pytest.mark.parametrize(
    "role, peak, counts, told, gaps",
    [
        ("dark", 255, 500, "", 0),
        ("white", 1023, 500, "", 2),
        ("white", 1023, 1100, "", 0),
        ("white", 1023, 500, "bit depth = 12\n", 0),
    ],
)
def test_saturation_is_judged_by_the_sensors_range(tmp_path, role, peak, counts, told, gaps):
    frames = {"white": 1000 * LINE, "dark": 240 * LINE}
    frames[role][:, 2, 3] = peak
    assert (
        np.isnan(nk.read_dataset(capture(tmp_path, **frames, counts=counts * LINE, told=(told, told))).X).sum() == gaps
    )


@pytest.mark.parametrize("values, told", [(0.4, ""), (40.0, ""), (4000, "reflectance scale factor = 10000\n")])
def test_reflectance_is_not_calibrated_again(tmp_path, values, told):
    capture(tmp_path)
    path = write_envi(tmp_path / "result", np.full(LINE.shape, values, "<u2" if told else "<f4"), NM, told)
    with pytest.warns(UserWarning, match="reflectance already"):
        np.testing.assert_allclose(nk.read_dataset(path).X, 0.4 if told else values, rtol=1e-6)
    with pytest.raises(ValueError, match="named as reflectance.*calibrate=False"):
        nk.read_dataset(write_envi(tmp_path / "REFLECTANCE_7", 4000 * LINE, NM))


def test_plain_references_serve_one_sample_and_its_model_refuses_counts_of_any_type(tmp_path):
    path = capture(tmp_path / "leaf", names="{}")
    for source in (path, path.parent):
        np.testing.assert_allclose(X := nk.read_dataset(source).X, [0.4 * LINE], rtol=1e-6)
    with pytest.raises(ValueError, match="holds counts"):
        nk.Preparation().fit(X).transform(nk.read_dataset(write_envi(tmp_path / "a", 500 * LINE.astype("<f4"), NM)).X)
