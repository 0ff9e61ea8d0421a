"""One rule brings a sample's axes onto a model's, or refuses the sample by name."""

import pickle
import re
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from nsktr_jax.data.cube.axes import Axis
from nsktr_jax.data.cube.record import Cube
from nsktr_jax.data.samples.gather import sample_of
from nsktr_jax.estimators.saving import migrations, schema
from problems import write_envi

NM = np.arange(1000, 1200, 10)
OVERLAP = [*range(950, 1030, 10), *range(1000, 1080, 10)]


def spectral(places, unit="nm", name=None):
    return Axis(name, tuple(map(float, places)), unit, spectral=True)


def scan(places, unit="nm", values=None):
    """By default each value tells its own wavelength."""
    return Cube(np.array(places if values is None else values, float), stored_axes=(spectral(places, unit),))


def along(axis, values):
    """Two rows of these values, with the axis first."""
    return Cube(np.stack([values, values], 1).astype(float), stored_axes=(axis, Axis()))


def onto(model, sample, **steps):
    return nk.Preparation(**steps).fit([model]).transform([sample])[0]


def refusal(call, *arguments):
    with pytest.raises(ValueError) as caught:
        call(*arguments)
    return str(caught.value)


def advised(message):
    """The options that an error names."""
    bands = re.search(r"`bands` within (\S+(?:nm|cm-1))", message)
    return {"bands": bands and bands[1], "interpolate": "`interpolate=True`" in message}


def write_scans(folder, **scans):
    for name, places in scans.items():
        (folder / f"{name}.csv").write_text("Wavelength (nm),Absorbance\n" + "".join(f"{nm},{nm}\n" for nm in places))


@pytest.mark.parametrize("places", [range(950, 1250, 10), range(1240, 940, -10), range(990, 1200, 5), NM + 1])
def test_a_scan_that_covers_the_models_wavelengths_is_cut_to_them(places):
    np.testing.assert_allclose(onto(scan(NM), scan(places)), NM, atol=1)


@pytest.mark.parametrize("unit, places", [("µm", NM / 1000), ("cm-1", 1e7 / NM), ("THz", 299792.458 / NM), (None, NM)])
def test_units_are_converted_and_one_that_is_not_stated_agrees(unit, places):
    np.testing.assert_array_equal(onto(scan(NM), scan(places[::-1], unit, NM[::-1])), NM)


def test_files_with_and_without_a_unit_agree_in_any_order():
    scans = [scan(NM / 1000, "µm", NM), scan(NM, None), scan(1e7 / NM, "1/cm", NM)]
    for order in permutations(scans):
        np.testing.assert_array_equal(nk.Preparation().fit_transform(list(order)), [NM] * 3)


@pytest.mark.parametrize("unit", [None, "Index"])
def test_numbers_of_bands_are_no_wavelengths(unit):
    numbered = Cube(NM, stored_axes=(Axis("band", tuple(range(5, 25)), unit),))
    np.testing.assert_array_equal(onto(scan(NM), numbered), NM)


def test_only_the_bands_in_use_are_compared():
    wanted = np.arange(1050, 1160, 10)
    np.testing.assert_array_equal(onto(scan(NM), scan(wanted), bands="1050-1150nm"), wanted)
    scans = [scan(NM), scan(range(950, 1170, 10)), scan(range(1300, 1030, -10))]
    np.testing.assert_array_equal(nk.Preparation("1050-1150nm").fit_transform(scans), [wanted] * 3)


@pytest.mark.parametrize("other", [NM[3:], NM[:-3], NM + 30, NM + 5, np.arange(900, 1300, 5), NM[5:] + 4])
@pytest.mark.parametrize("step", [1, -1])
def test_training_scans_that_differ_are_refused_in_either_order_with_advice_that_works(other, step):
    scans = [scan(NM), scan(other)][::step]
    message = refusal(nk.Preparation().fit, scans)
    assert "Sample 0" in message and "Sample 1" in message
    preparation = nk.Preparation(**advised(message)).fit(scans)
    assert len(preparation.wavelengths_) > 12
    np.testing.assert_allclose(preparation.transform(scans), [preparation.wavelengths_] * 2)


@pytest.mark.parametrize("places, step", [(OVERLAP, 1), (OVERLAP, -1), ([930, 940, *OVERLAP, 1080], 1)])
@pytest.mark.parametrize("bands, kept", [(None, slice(None)), ("9-16", slice(8, None)), ("1-8", slice(8))])
def test_detectors_that_overlap_stay_apart(places, step, bands, kept):
    numbers = np.arange(len(places)) - places.index(950)
    found = onto(scan(OVERLAP), scan(places[::step], values=numbers[::step]), bands=bands)
    np.testing.assert_array_equal(found, np.arange(16)[kept])


def test_repeated_wavelengths_keep_their_turn_when_sorted():
    order = np.argsort(OVERLAP, kind="stable")
    np.testing.assert_array_equal(onto(scan(OVERLAP), scan(sorted(OVERLAP), values=order)), np.arange(16))


def test_another_grid_is_interpolated_on_request_even_after_fitting():
    places = np.arange(993, 1210, 7)
    sample, preparation = scan(places, values=np.sin(places / 40)), nk.Preparation().fit([scan(NM)])
    preparation.set_params(interpolate=advised(refusal(preparation.transform, [sample]))["interpolate"])
    for copy in (preparation, pickle.loads(pickle.dumps(preparation))):
        np.testing.assert_allclose(copy.transform([sample])[0], np.interp(NM, places, sample.values))


@pytest.mark.parametrize("places", [NM + 5, NM[:-2], np.r_[995:1050:10, 1115:1210:10], NM + 500])
@pytest.mark.parametrize("interpolate", [False, True])
def test_nothing_is_made_up_beyond_the_ends_or_across_a_hole(places, interpolate):
    message = refusal(nk.Preparation(interpolate=interpolate).fit([scan(NM)]).transform, [scan(places)])
    assert "Sample 0 of X has other wavelengths" in message and "Set `interpolate" not in message


def test_gaps_in_a_spectrum_are_bridged_by_wavelength():
    places = np.cumsum(np.tile([10, 14], 10))
    holed = scan(places, values=np.where(np.isin(np.arange(20), [3, 8, 9, 10]), np.nan, places))
    message = refusal(nk.Preparation().fit_transform, [scan(places), holed])
    assert "mean" not in message
    np.testing.assert_allclose(nk.Preparation(**advised(message)).fit_transform([scan(places), holed]), [places] * 2)


@pytest.mark.parametrize("gap", [[0], [19], list(range(4, 14))])
def test_a_gap_at_an_end_or_a_wide_one_needs_a_fill(gap):
    values = np.where(np.isin(np.arange(20), gap), np.nan, NM)
    X = np.stack([NM, values])
    for steps in ({}, {"interpolate": True}, {"fill": "mean"}):
        message = refusal(nk.Preparation(**steps).fit_transform, X)
        assert "`fill` to a number" in message and "interpolate" not in message and "'mean'" not in message
    np.testing.assert_array_equal(
        nk.Preparation(fill=7, interpolate=True).fit_transform(X)[1], np.nan_to_num(values, nan=7)
    )


def test_a_unit_that_is_not_given_stays_unknown():
    small = NM / 1000
    np.testing.assert_array_equal(scan(small, None).wavelengths, small)
    for bands in ("1.05-1.08nm", "1.05-1.08cm-1"):
        np.testing.assert_array_equal(nk.Preparation(bands).fit([scan(small, None)]).wavelengths_, small[5:9])
    assert "in a unit that they do not give" in refusal(nk.Preparation("1050-1080nm").fit, [scan(small, None)])
    assert "other wavelengths" in refusal(onto, scan(NM), scan(small, None))


@pytest.mark.parametrize(
    "model, sample",
    [
        (scan(NM), scan(NM / 1000, None, NM)),
        (scan(NM / 1000, None), scan(NM)),
        (scan(NM, None), scan(1e7 / NM, "1/cm", NM)),
        (scan(NM, None), scan(NM, "1/cm")),
    ],
)
def test_a_released_model_takes_the_units_that_it_took(model, sample):
    state = schema.to_state("Preparation", vars(nk.Preparation().fit([model])))
    del state["recipe"]["guesses_units"]
    released = schema.from_state("Preparation", migrations.upgraded(3, "Preparation", state))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(released)).transform([sample])[0], NM)


def times(values, unit, name="time"):
    return along(Axis(name, tuple(values), unit, spacing=values[1] - values[0]), np.arange(len(values)))


def test_times_are_compared_in_one_unit():
    model = times(0.01 * np.arange(12), "s")
    np.testing.assert_array_equal(onto(model, times(10.0 * np.arange(-2, 14), "ms"))[:, 0], np.arange(2, 14))
    for odd in (times(40.0 * np.arange(12), "ms"), times(10.0 * np.arange(3, 15), "ms"), times(np.arange(12.0), "Hz")):
        for size in (None, (12,)):
            message = refusal(nk.Preparation(size=size).fit([model]).transform, [odd])
            assert "Sample 0 of X has" in message and "`" not in message


@pytest.mark.parametrize(
    "name, unit, other_unit, factor",
    [("time", "days since 2020-01-01", "hours since 1970-01-01", 24), ("y", "m", "km", 1e-3), ("lat", "°", "°", 1)],
)
def test_dates_and_places_on_a_map_agree_by_their_spacing_alone(name, unit, other_unit, factor):
    model = times(2.0 * np.arange(6), unit, name)
    np.testing.assert_array_equal(
        onto(model, times(factor * (500 + 2.0 * np.arange(6)), other_unit, name)), model.values
    )
    assert "has a spacing of" in refusal(onto, model, times(factor * 4.0 * np.arange(6), other_unit, name))


def test_voxels_in_a_shared_space_are_cut_to_the_models_or_refused():
    def volume(first, count):
        places = first + 2.0 * np.arange(count)
        return along(Axis(None, tuple(places), "mm", spacing=2.0), places)

    np.testing.assert_array_equal(onto(volume(4, 5), volume(-2, 10)), volume(4, 5).values)
    for size in (None, (5,)):
        message = refusal(nk.Preparation(size=size).fit, [volume(4, 5), volume(-2, 5)])
        assert "Sample 1 of X has other coordinates along axis 0" in message


def test_pixels_of_another_size_need_a_common_size():
    fine, coarse = (along(Axis(unit="m", spacing=12 / count), np.ones(count)) for count in (12, 6))
    assert "`size`" in refusal(nk.Preparation().fit, [fine, coarse])
    np.testing.assert_allclose(nk.Preparation(size=(6,)).fit_transform([fine, coarse]), np.ones((2, 6, 2)))


def test_coordinates_that_only_count_are_none():
    model = times(np.arange(6.0), None)
    np.testing.assert_array_equal(onto(model, times(np.arange(1.0, 7), None)), model.values)
    assert "has shape" in refusal(onto, model, times(np.arange(8.0), None))


def named(*labels):
    return Cube(np.arange(len(labels), dtype=float), stored_axes=(Axis(labels=labels),))


def test_names_are_matched_however_their_numbers_are_written():
    model = named("B02", "B03", "B8A", "B11")
    np.testing.assert_array_equal(onto(model, named("b11", "B1", "band_2", "B3", "B08a")), [2, 3, 4, 0])
    np.testing.assert_array_equal(onto(model, named("B3", "B2"), bands="1-2"), [1, 0])
    for labels in (("B5", "B6", "B7", "B12"), ("B2", "B3", "B8", "B11"), ("B2", "B02", "B3", "B8A", "B11")):
        assert "Sample 0 of X has other bands" in refusal(onto, model, named(*labels))


@pytest.mark.parametrize(
    "form",
    ["{name}_{band}", "Resize (Band {band}:old{name}.img)", "C:\\{name}\\{band}", "Band {band}", "2020-01-0{band}"],
)
def test_names_that_a_writer_made_up_are_no_names(tmp_path, form):
    for name in ("leaf1", "leaf2"):
        labels = ", ".join(form.format(name=name, band=band) for band in (1, 2, 3))
        write_envi(tmp_path / name, np.ones((2, 2, 3), "<u2"), [500, 600, 700], f"band names = {{{labels}}}\n")
        header = tmp_path / f"{name}.hdr"
        header.write_text(re.sub(r"wavelength.*\n", "", header.read_text()))
    for source in (tmp_path, tmp_path / "leaf1.hdr"):
        assert nk.Preparation().fit(nk.read_dataset(source).X).recipe_.layout.axes[-1] == Axis()
    colours = Cube(np.ones((2, 2, 3)), stored_axes=(Axis(), Axis(), Axis(labels=("blue", "green", "red"))))
    assert nk.Preparation().fit([colours]).transform(nk.read_dataset(tmp_path, lazy=True).X).shape == (2, 2, 2, 3)


def landscape(emission, excitation):
    axes = spectral(emission, name="emission"), spectral(excitation, name="excitation")
    return Cube(np.add.outer(1000.0 * np.array(emission), excitation), stored_axes=axes)


def test_named_axes_that_are_the_other_way_round_are_transposed():
    model, wider = (
        landscape(range(320, 400, 10), range(250, 290, 10)),
        landscape(range(300, 420, 10), range(243, 300, 9)),
    )
    turned = Cube(wider.values.T, stored_axes=wider.axes[::-1])
    np.testing.assert_allclose(onto(model, turned, interpolate=True), model.values)
    turned = Cube(model.values.T, stored_axes=model.axes[::-1])
    np.testing.assert_array_equal(nk.Preparation().fit_transform([model, turned]), [model.values] * 2)


def test_size_never_stretches_wavelengths():
    model, longer = (landscape(range(320, end, 10), range(250, 290, 10)) for end in (400, 500))
    np.testing.assert_array_equal(onto(model, longer, size=(8,)), model.values)
    assert "other wavelengths" in refusal(nk.Preparation(size=(8,)).fit, [model, longer])
    for first, second in ((model, Cube(longer.values)), (Cube(model.values), longer)):
        assert "`size`" not in refusal(nk.Preparation(size=(8,)).fit([first]).transform, [second])


@pytest.mark.parametrize("other", [NM[2:], np.arange(995, 1200, 10)])
def test_the_advice_of_read_dataset_works(tmp_path, other):
    write_scans(tmp_path, a=NM, b=other)
    message = refusal(nk.read_dataset, tmp_path)
    assert "b.csv has other wavelengths" in message and "lazy=True" in message
    preparation = nk.Preparation(**advised(message))
    found = preparation.fit_transform(nk.read_dataset(tmp_path, lazy=True).X)
    np.testing.assert_allclose(found, [preparation.wavelengths_] * 2)


@pytest.mark.parametrize("broken", [0, 2])
@pytest.mark.parametrize("fault", ["truncated", "shifted"])
def test_the_other_samples_go_on_without_a_broken_one(tmp_path, broken, fault):
    values = np.arange(3 * 2 * 2 * 4, dtype="<u2").reshape(3, 2, 2, 4)
    for row, cube in enumerate(values):
        write_envi(tmp_path / f"s{row}", cube, NM[:4])
    preparation = nk.Preparation().fit(nk.read_dataset(tmp_path).X)
    write_envi(tmp_path / f"s{broken}", values[broken], NM[:4] + 100 * (fault == "shifted"))
    if fault == "truncated":
        (tmp_path / f"s{broken}.raw").write_bytes(b"12")
    X, rows = nk.read_dataset(tmp_path, lazy=True).X, [row for row in range(3) if row != broken]
    assert f"s{broken}" in refusal(sample_of, X, broken, preparation.recipe_)
    np.testing.assert_array_equal([sample_of(X, row, preparation.recipe_) for row in rows], values[rows])
    rest = replace(X, items=[X.items[row] for row in rows], names=[X.names[row] for row in rows])
    for samples in (X.taken(np.array(rows)), rest):
        np.testing.assert_array_equal(preparation.transform(samples), values[rows])


def image(places, unit="nm"):
    """Each pixel is a straight line in wavelength."""
    level, slope = np.random.default_rng(0).random((2, 5, 6, 1))
    return Cube(level + slope * np.array(places) / 100, stored_axes=(Axis(), Axis(), spectral(places, unit)))


def test_a_saved_model_cuts_and_interpolates_samples_and_maps(tmp_path):
    X, wanted = np.random.default_rng(0).random((20, 6)), image(NM[:6])
    model = nk.KruskalRegressor(1, nk.Penalty(ridge=0.01)).fit(X, X @ np.arange(6))
    nk.save(make_pipeline(nk.Preparation().fit([scan(NM[:6])]), model), tmp_path / "model.npz")
    loaded, expected = nk.load(tmp_path / "model.npz"), model.predict(wanted.values.reshape(-1, 6)).reshape(5, 6)
    np.testing.assert_allclose(nk.predict_map(loaded, image(range(1100, 900, -10))), expected, rtol=1e-5)
    other = image(range(985, 1080, 6))
    assert "`interpolate=True`" in refusal(nk.predict_map, loaded, other)
    loaded.preparation_.set_params(interpolate=True)
    nk.save(loaded, tmp_path / "model.npz")
    loaded = nk.load(tmp_path / "model.npz")
    np.testing.assert_allclose(nk.predict_map(loaded, other), expected, rtol=1e-5)
    found = loaded.predict([scan(other.wavelengths, values=other.values[0, 0])])
    np.testing.assert_allclose(found, expected[0, 0], rtol=1e-5)
    wanted.stored[2, 3, 2] = np.nan
    np.testing.assert_allclose(nk.predict_map(loaded, wanted), expected, rtol=1e-5)
