import csv
import io
import json
import re
import tempfile
import warnings
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest

import nsktr_jax as nk
from nsktr_jax.data.tables import labels as label_tables
from nsktr_jax.data.tables.table import Dialect, read_table

CUBES = ["00007", "00042", "00100"]
CLEAN = "ImageId,Mass,Sort\n00100,0.25,Rosé\n00007,1.5,Kvium\n00042,-3,Kvium\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read_labels(table, cubes, targets, **options):
    """What the table says about a folder of these cubes, with the warnings as `notes`."""
    folder = Path(tempfile.mkdtemp(dir=table.parent))
    for name in cubes:
        np.save(folder / f"{name}.npy", np.ones((2, 2, 3)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = nk.read_dataset(folder, table, targets, lazy=True, **options)
    return SimpleNamespace(**vars(data), notes=" ".join(str(warning.message) for warning in caught))


@pytest.fixture
def read(tmp_path):
    def read(content, targets=("y",), cubes=CUBES, **options):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_labels(tmp_path / "t.csv", cubes, targets, **options)

    return read


def assert_clean(labels):
    assert labels.ids == ["00007", "00042", "00100"]
    assert labels.targets["Mass"].tolist() == [1.5, -3, 0.25]
    assert labels.targets["Sort"].tolist() == ["Kvium", "Kvium", "Rosé"]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", ",,\n", "\n\n,,\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", " , ", "|", ",\xa0")),
        *(title + CLEAN for title in ("Trial 4\n\n", "Trial; 4,,\nTarget,Mass\n", "# a, b, c, d\n")),
        *(title + GERMAN for title in ("", "sep=;\r\n", "Trial 4, May\nField 2, north\n")),
        CLEAN.replace("ImageId,Mass,Sort", " IMAGE ID,ma_ss ,SORT").replace("1.5", "１．５"),
        CLEAN.replace("\n00", "\n").replace("\n0", "\n").replace("\n7,", "\n7.0,"),
        CLEAN.replace("00042", "scans\\00042.HDR").replace("00007", '="00007"'),
        CLEAN.replace("é", "e\u0301").replace("-3", "−3").replace("0.25", '"0,25"'),
        CLEAN.replace("-3", "−3"),
        '"Mass" "Sort"\n"00100" 0.25 "Rosé"\n"00007" 1.5 "Kvium"\n"00042" -3 "Kvium"\n',
        '"ImageId","Mass","Sort"\n"1","00100",0.25,"Rosé"\n"2","00007",1.5,"Kvium"\n"3","00042",-3,"Kvium"\n',
        CLEAN.replace("ImageId,", "").replace(",", "\t"),
        CLEAN.replace("00042", "ImageId,Mass,Sort\n00042"),
        ",ImageId,Mass,Sort\n7,00100,0.25,Rosé\n42,00007,1.5,Kvium\n100,00042,-3,Kvium\n",
    ],
)
def test_ways_of_saving_give_the_clean_result(read, content):
    assert_clean(read(content, ["Mass", "Sort"]))


def test_workbook_with_a_title_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About", "this trial"])
    rows = [["Trial 4"], [], [None, "ImageId", "Mass", "Sort"], [None, 100, 0.25, "Rosé"]]
    sheet = book.create_sheet("May")
    for row in [*rows, [None, "00007", "1,5", "Kvium "], [None, 42.0, -3, "Kvium"]]:
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    assert_clean(read_labels(tmp_path / "t.xlsx", CUBES, ["Mass", "Sort"]))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="`sheet`: 'May', 'May Copy'"):
        read_labels(tmp_path / "t.xlsx", CUBES, ["Mass"])
    assert_clean(read_labels(tmp_path / "t.xlsx", CUBES, ["Mass", "Sort"], sheet="may"))


@pytest.mark.parametrize("seed", range(12))
def test_shuffled_tables_with_awkward_text_round_trip(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values, kinds = (
        rng.normal(size=20) * 10.0 ** rng.integers(-8, 9, 20),
        rng.choice(['a,"b"', "c;d", "=e|f"], 20),
    )
    with open(tmp_path / "t.csv", "w", newline="") as file:
        writer = csv.writer(file, delimiter=",;\t"[seed % 3])
        writer.writerow(["kind", "id", "y"])
        writer.writerows([kinds[i], i, str(values[i]).replace(".", ".,"[seed % 2])] for i in rng.permutation(20))
    labels = read_labels(tmp_path / "t.csv", [f"{i:04}" for i in range(20)], ["y", "kind"])
    np.testing.assert_array_equal(labels.targets["y"], values)
    np.testing.assert_array_equal(labels.targets["kind"], kinds)


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "is empty"),
        ("id,y\n", "no rows"),
        ("id,z\n7,1\n", "no column 'y'. It has 'id', 'z'"),
        ("id,y,y\n7,1,2\n", "2 columns named 'y'"),
        ("id,y\n7,1,5\n42,2\n", "line 2: there are 3 cells"),
        ('id,y\n7,"a\n42,b\n100,c\n', "line 2: a quotation mark"),
        ("id,y\n7,1\n42,2o\n100,3\n", "line 3: '2o'"),
        ("id,y\n7,1\n42,inf\n100,1e999\n", "line 3: 'inf'"),
        ("id,y\n7,1%\n42,2%\n", "line 2: '1%'"),
        ("id;y\n7;1,234\n42;2\n", "thousands separator"),
        ("id;y;z\n7;1.234;0,5\n", "thousands separator"),
        ("id,y\n7,Oat\n42,oat\n", "letter case"),
        ("id,y\n7,\n", "has a complete row"),
        ("plant_id,image_id,y\n7,42,1\n42,7,2\n", "`id_column`"),
        ("id,y\n7,пшеница\n".encode("cp1251"), "`encoding`"),
        ("id,y\n7,да\n".encode("cp1251"), "`encoding`"),
        ("id,y\n7,小麦\n".encode("shift_jis"), "`encoding`"),
        ("id,y\n7,1\n".encode("utf-16-be"), "`encoding`"),
        ("id,y\n7,1,5\n42,2,5\n", "line 2: there are 3 cells.*row names"),
        ("id,y\n7,oat\n42,ｏａｔ\n", "differs from 'oat'"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
        (b"PK\x03\x04junk", "Cannot read"),
    ],
)
def test_ambiguous_or_wrong_tables_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("content", ["id,y\n7,1\n007,2\n", "id,y\nx,1\n", ",id,y\n7,x,1\n42,z,2\n"])
def test_ids_that_clash_or_name_no_cube_are_refused(read, content):
    with pytest.raises(ValueError):
        read(content)


def test_options_settle_ambiguity(read):
    assert read("id;y\n7;1,234\n", decimal=",").targets["y"].tolist() == [1.234]
    assert read("id;y\n7;1,234\n", decimal=".").targets["y"].tolist() == [1234]
    assert read("id,y\n7,рожь\n".encode("cp1251"), encoding="cp1251").targets["y"].tolist() == ["рожь"]
    assert_clean(read(CLEAN.encode("utf-16-be"), ["Mass", "Sort"], encoding="utf-16-be"))
    assert read("a_id,b_id,y\n7,42,1\n42,7,2\n", id_column="B_ID").targets["y"].tolist() == [2, 1]
    assert read("id,y\n7,1%\n42,2%\n", task="classification").targets["y"].tolist() == ["1%", "2%"]


def test_an_id_that_lost_its_zeros_may_be_ambiguous(read):
    with pytest.raises(ValueError, match="could mean any of '007', '07'"):
        read("id,y\n7,1\n", cubes=["07", "007"])
    for rows in ("007,1\n07,2\n", "07,2\n007,1\n"):
        labels = read("id,y\n" + rows, cubes=["07", "007"])
        assert dict(zip(labels.ids, labels.targets["y"].tolist(), strict=True)) == {"007": 1, "07": 2}


def test_everything_left_out_is_reported(read):
    labels = read("id,y\n7,None\n42,#N/A\n43,b\n")
    assert (labels.ids, labels.targets["y"].tolist()) == (["00007"], ["None"])
    for name in ("'00100'", "'43'", "'00042'"):
        assert name in labels.notes


def test_guesses_are_reported(read):
    assert "fewer cells than columns on lines '2'" in read("id,y,z\n7,1\n42,1,2\n100,2,3\n").notes
    assert "Windows-1252. If 'Rosé'" in read(CLEAN.encode("cp1252"), ["Sort"]).notes


def test_one_hot_columns(read):
    options = {"targets": [], "one_hot": {"sort": ["a", "b"]}}
    labels = read("id,A,B\n7,0,1.0\n42,TRUE,FALSE\n100,0,0\n", **options)
    assert labels.targets["sort"].tolist() == ["b", "a"]
    assert "empty 'sort': '00100'" in labels.notes
    for row, message in (("1,1", "more than one class"), ("0,2", "not 0 or 1")):
        with pytest.raises(ValueError, match=message):
            read(f"id,A,B\n7,{row}\n", **options)


def test_covariates_are_encoded_alike_when_predicting(read):
    table = "id,y,age,site,plot\n7,1,30,b,1\n42,2,40,a,2\n100,3,50,c,2.0\n"
    labels = read(table, groups="plot", covariates=["age", "site", "plot"], categorical=["plot"])
    assert labels.groups.tolist() == [1, 2, 2]
    assert labels.covariate_names == ["age", "site=b", "site=c", "plot=2"]
    assert labels.covariates.tolist() == [[30, 1, 0, 0], [40, 0, 0, 1], [50, 0, 1, 1]]
    levels = json.loads(json.dumps(labels.covariate_levels))
    assert read("id,site,age,plot\n7,C,9,2\n", [], covariates=levels).covariates.tolist() == [[9, 0, 1, 1]]
    with pytest.raises(ValueError, match="'site' has 'd'"):
        read("id,site,age,plot\n7,d,9,2\n", [], covariates=levels)
    with pytest.raises(ValueError, match="both a target and a covariate"):
        read(table, covariates=["Y"])


def with_missing(path, missing, **wanted):
    """The labels of all rows of a table that was just read."""
    table = read_table(path / "t.csv", dialect=Dialect(missing=missing))
    rows = range(len(table.rows))
    return label_tables.read_labels(table, dict(enumerate(rows)), table.column(0), label_tables.Columns(**wanted))


@pytest.mark.parametrize("mark", ["-", "NA", "?", "n/a", "null", "Nan"])
def test_a_mark_is_missing_among_numbers_and_must_be_explained_among_text(read, tmp_path, mark):
    table = f"id,y,n\n7,{mark},1\n42,+,{mark}\n100,++,2\n"
    for use in ({"targets": ["y"]}, {"targets": [], "groups": "y"}, {"targets": [], "covariates": ["y"]}):
        with pytest.raises(ValueError, match="could be a class.*`missing`"):
            read(table, **use)
        assert with_missing(tmp_path, [mark], **use).ids == ["42", "100"]
    assert with_missing(tmp_path, [], targets=["y"]).targets["y"].tolist() == [mark, "+", "++"]
    assert with_missing(tmp_path, [], groups="y").groups.tolist() == [mark, "+", "++"]
    assert with_missing(tmp_path, [], covariates=["y"]).covariate_levels == {"y": sorted([mark, "+", "++"])}
    assert read(table, ["n"]).targets["n"].tolist() == [1, 2]
    numbered = read(table, ["n"], task="classification")
    assert numbered.targets["n"].tolist() == [1, 2] and "read as missing" in numbered.notes
    assert read(table, [], covariates={"n": ["1", "2", mark]}).covariates.tolist() == [[0, 0], [0, 1], [1, 0]]
    assert read(table, [], covariates={"y": ["+", "++"]}).ids == ["00042", "00100"]


def test_a_bare_na_is_missing_where_all_text_is_quoted(read):
    table = '"id","y"\n7,"rye"\n42,NA\n100,"oat"\n'
    assert read(table).targets["y"].tolist() == ["rye", "oat"]
    with pytest.raises(ValueError, match="`missing`"):
        read(table.replace("NA", '"NA"'))


@pytest.mark.parametrize(("mark", "amount"), [("<0.05", 2), ("n.d.", 2), ("< LOD", 2), ("ND", 2), ("Spuren", 2.5)])
def test_amounts_beyond_a_limit_never_make_classes(read, tmp_path, mark, amount):
    table = f"id,y\n7,{mark}\n42,{mark}\n100,{amount}\n"
    for use in ({"targets": ["y"]}, {"targets": [], "covariates": ["y"]}):
        with pytest.raises(ValueError, match="line 2.*`missing`.*`task='classification'`.*`categorical`"):
            read(table, **use)
    assert with_missing(tmp_path, [mark], targets=["y"]).targets["y"].tolist() == [amount]
    assert with_missing(tmp_path, [mark], covariates=["y"]).covariates.tolist() == [[amount]]
    assert read(table, task="classification").targets["y"].tolist() == [mark, mark, str(amount)]
    assert read(table, [], categorical=["y"]).covariate_levels == {"y": sorted([mark, str(amount)])}


def test_a_number_may_be_the_code_for_missing(tmp_path):
    (tmp_path / "t.csv").write_text("id,y\n7,-999\n42,-999.0\n100,-9990\n")
    assert with_missing(tmp_path, [-999], targets=["y"]).targets["y"].tolist() == [-9990]


def test_none_nan_and_ids_that_look_missing(read):
    table = "id,y\n7,None\n42,1\n100,2\n"
    assert read(table).targets["y"].tolist() == [1, 2]
    assert read(table, task="classification").targets["y"].tolist() == ["None", "1", "2"]
    assert read("id,y\nNA,1\n-,2\n", cubes=["-", "NA"]).targets["y"].tolist() == [2, 1]


def workbook(path, rows, merges=(), hidden=(), edit=(b"", b"")):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for line in hidden:
        book.active.row_dimensions[line].hidden = True
    book.save(saved)
    listed = "".join(f'<mergeCell ref="{merge}"/>' for merge in merges)
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path / "t.xlsx", "w") as target:
        for name in source.namelist():
            xml = source.read(name).replace(b"</sheetData>", f"</sheetData><mergeCells>{listed}</mergeCells>".encode())
            target.writestr(name, re.sub(*edit, xml))
    return path / "t.xlsx"


@pytest.mark.parametrize("last", [2000, pytest.param(1048576, marks=pytest.mark.slow)])
def test_merged_cells_label_all_their_rows(tmp_path, last):
    rows = [["Trial 4"], ["id", "Measured", None, "plot"], [None, "y", "age"], [7, 1.234, 5, "a"], [42], [100, 2, 6]]
    path = workbook(tmp_path, rows, ["A1:D1", "A2:A3", "B2:C2", "D2:D3", "B4:B5", "C4:C5", f"D4:D{last}"])
    labels = read_labels(path, CUBES, ["y"], groups="plot", covariates=["age"])
    assert labels.targets["y"].tolist() == [1.234, 1.234, 2] and labels.groups.tolist() == ["a"] * 3
    assert labels.covariates.tolist() == [[5], [5], [6]] and not labels.notes


def test_a_merge_of_a_whole_sheet_is_refused(tmp_path):
    with pytest.raises(ValueError, match="merges over 2000000 cells"):
        read_labels(workbook(tmp_path, [["id", "y"], [7, 1]], ["C1:XFD1048576"]), CUBES, ["y"])


def test_rows_under_a_merged_id_must_agree(tmp_path):
    path = workbook(tmp_path, [["id", "y", "z"], [7, 1, 3], [None, None, 4], [42, 2, 5]], ["A2:A3", "B2:B3"])
    labels = read_labels(path, CUBES[:2], ["y"])
    assert labels.targets["y"].tolist() == [1, 2] and not labels.notes
    with pytest.raises(ValueError):
        read_labels(path, CUBES, ["z"])


@pytest.mark.parametrize(("saved", "values"), [(b"<v/>", [1, 3]), (b"<v>0</v>", [1, 3]), (b"<v>2</v>", [1, 2, 3])])
def test_hidden_rows_and_formulas_with_no_result_are_reported(tmp_path, saved, values):
    rows = [["id", "y"], [7, 1], [42, "=B2*2"], [100, 3]]
    labels = read_labels(workbook(tmp_path, rows, hidden=[4], edit=(rb"<v ?/>|<v></v>", saved)), CUBES, ["y"])
    notes = labels.notes
    assert labels.targets["y"].tolist() == values
    assert ("no saved result" in notes and "'B3'" in notes) == (len(values) == 2) and "1 hidden row" in notes
