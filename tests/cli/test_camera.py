"""A line camera's export, from counts under a changing lamp to predictions."""

import csv
import io
import shutil

import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import r2_score

import nsktr_jax as nk
from problems import write_envi

ROWS, COLUMNS, BANDS = 6, 8, 12
NM = np.linspace(450, 900, BANDS)
QUICK = ["--target", "water", "--rank", "1", "--penalty", "ridge=0.001", "--folds", "0"]


def export(root, count, seed, name=lambda leaf, role: f"{leaf}/capture/{role}{leaf}"):
    """Write the captures and their table. Returns the true reflectance and labels, in the order of the ids."""
    rng = np.random.default_rng(seed)
    water, thickness = rng.uniform(0, 1, (2, count, 1, 1, 1))
    reflectance = 0.3 + 0.2 * water * np.exp(-(((NM - 750) / 90) ** 2)) + 0.2 * thickness
    reflectance = reflectance + rng.normal(0, 0.003, (count, ROWS, COLUMNS, BANDS))
    for index, cube in enumerate(reflectance):
        across = np.linspace(1, 2, COLUMNS)[:: rng.choice([-1, 1]), None]
        lamp = 800 * rng.uniform(1, 2) * across * np.linspace(*rng.uniform(0.7, 1, 2), BANDS)
        dark = rng.uniform(80, 120, (COLUMNS, BANDS))
        for role, values in (("", cube), ("WHITEREF_", np.ones((3, 1, 1))), ("DARKREF_", np.zeros((4, 1, 1)))):
            (path := root / name(f"leaf{index:02}", role)).parent.mkdir(parents=True, exist_ok=True)
            write_envi(path, np.rint(dark + lamp * values).astype("<u2"), NM)
        Image.new("RGB", (COLUMNS, ROWS)).save(root / f"leaf{index:02}" / "preview.tif")
    rows = "".join(f"leaf{index:02},{value}\n" for index, value in enumerate(water.ravel()))
    (root / "labels.csv").write_text("id,water\n" + rows)
    return reflectance, water.ravel()


def predictions(result):
    return [float(row["prediction"]) for row in csv.DictReader(io.StringIO(result.stdout))]


@pytest.mark.slow
def test_a_model_holds_under_another_lamp(nsktr, tmp_path):
    old, new, model = tmp_path / "old", tmp_path / "new", tmp_path / "model.npz"
    export(old, 50, 0)
    _, water = export(new, 20, 1)
    fitted = nsktr("fit", old, "--labels", old / "labels.csv", "--target", "water", "--out", model)
    assert "Calibrated 50 cubes to reflectance" in fitted.stderr
    assert r2_score(water, predictions(nsktr("predict", model, new))) > 0.98
    one = nsktr("predict", model, new / "leaf03/capture/leaf03.hdr")
    assert predictions(one) == pytest.approx([water[3]], abs=0.05)
    assert "holds counts" in nsktr("predict", model, new, "--no-calibration", code=1).stderr


@pytest.mark.parametrize(
    "name",
    [
        lambda leaf, role: f"{leaf}/capture/{role}{leaf}",
        lambda leaf, role: f"{leaf}/{role}{leaf}",
        lambda leaf, role: f"{leaf}/" + {"": "raw_0", "WHITEREF_": "whiteReference", "DARKREF_": "darkReference"}[role],
        lambda leaf, role: f"{leaf}/" + {"": "scan", "WHITEREF_": "white", "DARKREF_": "dark"}[role],
    ],
    ids=["capture", "plain", "raw", "bare"],
)
@pytest.mark.filterwarnings("ignore:Calibrated")
def test_layouts_give_the_true_reflectance(tmp_path, name):
    reflectance, water = export(tmp_path, 4, 2, name)
    data = nk.read_dataset(tmp_path, tmp_path / "labels.csv", "water")
    assert data.ids == ["leaf00", "leaf01", "leaf02", "leaf03"]
    np.testing.assert_allclose(data.X, reflectance, atol=3e-3)
    np.testing.assert_allclose(data.y, water)
    assert nk.read_dataset(tmp_path, calibrate=False).X.dtype == np.uint16


@pytest.mark.filterwarnings("ignore:Calibrated")
def test_references_for_a_whole_folder(tmp_path):
    counts = np.arange(2 * ROWS * COLUMNS * BANDS, dtype="<u2").reshape(2, ROWS, COLUMNS, BANDS) + 100
    for name, values in zip("ab", counts, strict=True):
        write_envi(tmp_path / name, values, NM)
    for name, level in (("panel", 2100), ("cap", 100)):
        write_envi(tmp_path / name, np.full((2, COLUMNS, BANDS), level, "<u2"), NM)
    data = nk.read_dataset(tmp_path, white=tmp_path / "panel.hdr", dark=tmp_path / "cap.hdr")
    np.testing.assert_allclose(data.X, (counts - 100) / 2000, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Calibrated")
@pytest.mark.parametrize("counts", [0, 4095], ids=["dead", "saturated"])
def test_a_bad_reference_pixel_is_no_data(nsktr, tmp_path, counts):
    export(tmp_path, 6, 3)
    white = nk.read_cube(path := tmp_path / "leaf02/capture/WHITEREF_leaf02.hdr").copy()
    white[:, 5, 7] = counts
    write_envi(path.with_suffix(""), white, NM)
    assert np.argwhere(~np.isfinite(nk.read_dataset(tmp_path).X)).tolist() == [[2, row, 5, 7] for row in range(ROWS)]
    message = nsktr("fit", tmp_path, "--labels", tmp_path / "labels.csv", *QUICK, code=1).stderr
    assert "leaf02.hdr" in message and "dead or saturated" in message and "--fill" in message


def test_a_capture_without_references_is_not_passed_over(tmp_path):
    export(tmp_path, 3, 0, lambda leaf, role: f"{leaf}/{role}{leaf}")
    for path in tmp_path.glob("leaf02/*REF*"):
        path.unlink()
    with pytest.raises(ValueError, match="leaf02.hdr has no white reference"):
        nk.read_dataset(tmp_path)


def test_faults_of_references_are_named(nsktr, tmp_path):
    export(tmp_path, 3, 4)
    capture, command = tmp_path / "leaf01/capture", ("fit", tmp_path, "--labels", tmp_path / "labels.csv", *QUICK)
    for ending in (".hdr", ".raw"):
        shutil.copy(capture / f"DARKREF_leaf01{ending}", capture / f"WHITEREF_leaf01{ending}")
    assert "no brighter than" in nsktr(*command, code=1).stderr
    write_envi(capture / "WHITEREF_leaf01", np.full((2, COLUMNS + 1, BANDS), 900, "<u2"), NM)
    assert "same columns and bands" in nsktr(*command, code=1).stderr
    for path in capture.glob("WHITEREF*"):
        path.unlink()
    message = nsktr(*command, code=1).stderr
    assert "leaf01.hdr has no white reference" in message and "--no-calibration" in message


@pytest.mark.filterwarnings("ignore:Calibrated")
@pytest.mark.parametrize("odd", ["white", "dark"])
def test_another_gain_is_refused_with_advice_that_works(tmp_path, odd):
    def write(path, counts, gain):
        path.parent.mkdir(exist_ok=True)
        return write_envi(path, np.full((2, COLUMNS, BANDS), counts, "<u2"), NM, f"gain = {gain}\n")

    levels, folder = {"white": 2100, "dark": 100}, tmp_path / "export"
    write(folder / "leaf", 900, 2)
    for role, counts in levels.items():
        write(folder / f"{role.upper()}REF_leaf", counts, 1 if role == odd else 2)
    with pytest.raises(ValueError, match=f"another gain than .*{odd.upper()}REF.*`white`.*`calibrate=False`"):
        nk.read_dataset(folder)
    np.testing.assert_array_equal(nk.read_dataset(folder, calibrate=False).X, 900)
    references = {role: write(tmp_path / role, counts, 2) for role, counts in levels.items()}
    np.testing.assert_allclose(nk.read_dataset(folder, **references).X, 0.4, rtol=1e-6)
