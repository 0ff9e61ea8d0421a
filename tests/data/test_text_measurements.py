"""What is read from a table of spectra or from one sample's text file, and what needs a word from the user."""

import numpy as np
import openpyxl
import pytest

from nsktr_jax.data.samples.files import CubeFile
from nsktr_jax.data.tables import text
from nsktr_jax.data.tables.spectra import read_spectra_table, spectra_in
from nsktr_jax.data.tables.table import Dialect, is_id_title, read_table

X = np.random.default_rng(0).uniform(0.1, 0.9, (4, 6)).round(4)
NM = [400, 410, 420, 430, 440, 450]
IDS = ["s0", "s1", "s2", "s3"]
NAMED = [(name, *spectrum) for name, spectrum in zip(IDS, X, strict=True)]

pytestmark = pytest.mark.filterwarnings("ignore::nsktr_jax.data.disk.notes.Note")


@pytest.fixture
def save(tmp_path):
    def save(rows, between=","):
        (tmp_path / "t.csv").write_text("".join(between.join(map(str, row)) + "\n" for row in rows))
        return tmp_path / "t.csv"

    return save


def spectra(path, id_column=None, **dialect):
    return spectra_in(read_spectra_table(path, [id_column] if id_column else [], Dialect(**dialect)), [], id_column)


@pytest.mark.parametrize("values", [X, np.sort(X)], ids=["noisy", "rising"])
@pytest.mark.parametrize("names", [None, IDS, ["ID1", "ID2", "ID3", "ID4"], [1, 2, 3, 4]])
@pytest.mark.parametrize("between", ", ")
def test_a_table_with_no_header_loses_no_sample(save, values, names, between):
    path = save([(name, *row) for name, row in zip(names, values, strict=True)] if names else values, between)
    with pytest.raises(ValueError, match="`header"):
        spectra(path)
    cube, ids = spectra(path, header=False)
    np.testing.assert_array_equal(cube.values, values)
    assert cube.axes[1].coordinates is None
    assert ids == (None if names == [1, 2, 3, 4] else names)


def test_a_first_column_of_numbers_is_no_band_of_a_table_with_no_header(save):
    path = save([(101 + row, *spectrum) for row, spectrum in enumerate(X)])
    with pytest.raises(ValueError, match="'1' as `id_column`"):
        spectra(path, header=False)
    cube, ids = spectra(path, "1", header=False)
    np.testing.assert_array_equal(cube.values, X)
    assert ids == ["101", "102", "103", "104"]


@pytest.mark.parametrize(
    ("corner", "bands"), [(0, NM), ("leaf", [430, 400, 450, 410, 440, 420]), ("id", [400, 410, 420] * 2)]
)
def test_a_doubtful_first_row_is_the_header_on_request(save, corner, bands):
    path = save([(corner, *bands), *((row + 1, *spectrum) for row, spectrum in enumerate(X))])
    with pytest.raises(ValueError, match="`header"):
        spectra(path)
    cube, _ = spectra(path, header=True)
    np.testing.assert_array_equal(cube.values, X)
    assert cube.axes[1].coordinates == tuple(bands)


def test_a_matrix_with_a_number_in_its_corner(save):
    rows = [(300 + 5 * row, *values) for row, values in enumerate(X)]
    for content, header in (([(0, *NM), *rows], True), (rows, False), (X, False)):
        path = save(content)
        assert CubeFile(path).holds_measurements
        with pytest.raises(ValueError, match="`header"):
            text.read(path)
        cube = text.read(path, dialect=Dialect(header=header))
        np.testing.assert_array_equal(cube.values, X)
        assert cube.axes[0].coordinates == (None if content is X else (300, 305, 310, 315))
        assert cube.axes[1].coordinates == (tuple(NM) if header else None)


@pytest.mark.parametrize("bands", [[400, 410, 420, 415, 425, 435], [450, 440, 430, 430, 420, 410]])
def test_detectors_may_overlap(save, bands):
    columns = list(zip(bands, *X, strict=True))
    for rows in ([("leaf", *bands), *NAMED], [("Wavelength", *IDS), *columns], [("", *"abcd"), *columns]):
        cube, _ = spectra(save(rows))
        np.testing.assert_array_equal(cube.values, X)
        assert cube.axes[1].coordinates == tuple(bands)
    assert text.read(save(row[:2] for row in columns)).axes[0].coordinates == tuple(bands)
    assert text.read(save([("", *bands), *zip(NM, *X.T, strict=False)])).axes[1].coordinates == tuple(bands)


@pytest.mark.parametrize(
    "rows",
    [
        [("d", *"c" * 6), ("class", *[""] * 6), *NAMED],
        [("k", *(round(1e7 / band, 1) for band in NM)), *NAMED],
        [("unit", *["nm"] * 6), ("FWHM", *[10] * 6), *NAMED],
        [("", *(band / 1000 for band in NM)), *NAMED],
        [*NAMED[:2], ("blank", *["NA"] * 6), *NAMED[2:]],
        [*NAMED, ("Wavenumber", *(1e7 / band for band in NM))],
        [*NAMED, ("Mean", *X.mean(0)), ("Exported by", "Ann")],
    ],
)
def test_rows_that_hold_no_measurement_are_no_samples(save, rows):
    with pytest.warns(UserWarning, match="no samples"):
        cube, ids = spectra(save([("id", *NM), *rows]))
    np.testing.assert_array_equal(cube.values, X)
    assert (ids, cube.axes[1].coordinates) == (IDS, tuple(NM))


@pytest.mark.parametrize("between", "\t, ")
def test_spectra_as_r_writes_them(save, between):
    rows = [[f'"X{band}"' for band in NM], *((f'"{name}"', *values) for name, *values in NAMED)]
    cube, ids = spectra(save(rows, between))
    np.testing.assert_array_equal(cube.values, X)
    assert ids == IDS


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ([], None),
        ([("", 0, 1, 2, 3)], None),
        ([("Unnamed", 3, 7, 8, 12)], None),
        ([("Pathogen", *"abab")], None),
        ([("Sample", 1, 2, 3, 4)], [*"1234"]),
        ([("", *"aabb")], [*"aabb"]),
        ([("s", *IDS)], IDS),
        ([("Pathogen", *"abcd"), ("Sample weight", 5, 6, 7, 8), ("ID", *"aabb")], [*"aabb"]),
        ([("id", *IDS), ("name", *IDS)], IDS),
    ],
)
def test_ids_are_never_invented(save, columns, expected):
    assert spectra(save(zip(*columns, *zip(NM, *X, strict=True), strict=True)))[1] == expected


def test_rival_id_columns_need_a_name(save):
    path = save(zip(("sample", *"aabb"), ("scan", *IDS), *zip(NM, *X, strict=True), strict=True))
    with pytest.raises(ValueError, match="'sample', 'scan'.*`id_column`"):
        spectra(path)
    assert spectra(path, "scan")[1] == IDS


def test_id_titles_are_whole_words():
    assert all(map(is_id_title, ["ID", "ImageId", "participant_id", "File name", "filename", "SAMPLEID", "Sample No."]))
    assert not any(map(is_id_title, ["Pathogen", "Lipid", "ACID", "Sample weight", "Scanner", "Variety name", ""]))


def test_a_workbook_yields_its_sheet_of_spectra_and_its_sheet_of_labels(tmp_path):
    book = openpyxl.Workbook()
    for name, rows in {"Lab": [("id", "fat"), ("s0", 1.5)], "NIR": [("id", *NM), *NAMED]}.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    np.testing.assert_array_equal(spectra(path, "id")[0].values, X)
    assert read_table(path, ["id", "fat"]).rows == [["s0", "1.5"]]
    book.copy_worksheet(book["NIR"])
    book.save(path)
    with pytest.raises(ValueError, match="`sheet`: 'NIR', 'NIR Copy'"):
        spectra(path)
    assert spectra(path, sheet="nir")[1] == IDS


@pytest.mark.parametrize(
    ("title", "quantity"),
    [
        ("Absorbance (AU)", "absorbance"),
        ("Abs", "absorbance"),
        ("%T", "% transmittance"),
        ("Transmittance", "transmittance"),
        ("Reflectance [%]", "% reflectance"),
        ("ABS plastic", None),
    ],
)
def test_a_title_gives_the_quantity(save, title, quantity):
    values = list(zip(NM, X[0], strict=True))
    assert text.read(save([("Wavelength", title), *values])).unit == quantity
    cube = text.read(save([("Wavelength", "leaf"), ("nm", title), *values]))
    assert (cube.unit, cube.axes[0].unit) == (quantity, "nm")
    assert spectra(save([("id", *NM), ("", *[title] * 6), *NAMED]))[0].unit == quantity
    assert spectra(save([("id", *(f"{title}_{band}" for band in NM)), *NAMED]))[0].unit == quantity


def test_columns_of_different_quantities_are_refused(save):
    with pytest.raises(ValueError, match="mixes.*'% transmittance', 'absorbance'"):
        spectra(save([("Wavelength", "a Abs", "b Abs", "c %T", "d Abs"), *zip(NM, *X, strict=True)]))
    pairs = [("a_1", "", "a_2", ""), ("nm", "Abs", "nm", "%T"), *zip(NM, X[0], NM, X[1], strict=True)]
    with pytest.raises(ValueError, match="mixes"):
        text.read(save(pairs))


@pytest.mark.parametrize("channels", [("Fz", "Cz", "Pz", "Oz"), ("Ch1", "Ch2", "Ch3", "Ch4"), ("C3", "C4", "C5", "C6")])
@pytest.mark.parametrize(("title", "unit"), [("time", None), ("Time (ms)", "ms"), ("t_sec", "s")])
def test_channels_over_time(save, channels, title, unit):
    times = (-2e-05, -1e-05, 0, 1e-05, 2e-05, 3e-05)
    cube = text.read(save([(title, *channels), *zip(times, *X, strict=True)]))
    np.testing.assert_array_equal(cube.values, X.T)
    down, across = cube.axes
    assert (down.coordinates, down.unit, down.spectral) == (times, unit, False)
    assert across.labels == channels


@pytest.mark.parametrize("bands", [("1.100E+03", 1102, 1104), ('"1,100"', '"1,102"', '"1,104"')])
def test_headings_above_a_thousand(save, bands):
    assert spectra(save([("id", *bands), ("a", 0.1, 0.2, 0.3)]))[0].axes[1].coordinates == (1100, 1102, 1104)


def test_the_stated_decimal_mark_is_never_overruled(save):
    path = save([(400, "1,234"), (410, "0.5")], "\t")
    assert text.read(path).values.tolist() == [1234, 0.5]
    with pytest.raises(ValueError, match="'0.5' is not a number with the `decimal` mark ','"):
        text.read(path, dialect=Dialect(decimal=","))


def test_a_mark_among_measurements_can_be_listed_as_missing(save):
    path = save([(400, 0.1), (410, "OVER"), (420, 0.3)])
    with pytest.raises(ValueError, match="line 2: 'OVER'.*`missing`"):
        text.read(path)
    np.testing.assert_array_equal(text.read(path, dialect=Dialect(missing=["OVER"])).values, [0.1, np.nan, 0.3])


@pytest.mark.parametrize("place", [0, 2, 4])
def test_a_spectrum_is_not_cut_short_by_a_damaged_row(save, place):
    rows = list(zip(NM, X[0], strict=True))
    rows[place] = ("4x0", 0.5)
    with pytest.raises(ValueError, match="line"):
        text.read(save([("Wavelength", "leaf"), *rows]))


@pytest.mark.parametrize(
    ("rows", "is_measured", "is_one"),
    [
        ([("The lamp was changed.",)], False, False),
        ([("id", "prediction"), (1, 0.5), (2, 0.7)], False, False),
        ([("plot", "fat", "ash"), (1, 0.5, 2), (2, 0.7, 3)], False, False),
        ([("id", *NM), *NAMED], False, False),
        ([(400, 0.5), (410, 0.7)], True, True),
        ([(400, 0.5), (410, "OVER")], True, False),
        ([("", 250, 260), (400, 0.5, 1), (410, 0.7, 2)], True, False),
    ],
)
def test_what_a_file_holds(save, rows, is_measured, is_one):
    path = save(rows)
    assert (CubeFile(path).holds_measurements, text.holds_one_spectrum(path)) == (is_measured, is_one)
