import io
import json
import os
import tracemalloc
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import model_selection
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline

import nsktr_jax as nk
from problems import planted

X, Y, _ = planted()
FIXTURES = Path(__file__).parents[1] / "fixtures"


def everything(model):
    return jax.tree.flatten(
        {name: repr(value) if name in ("cv", "random_state") else value for name, value in vars(model).items()}
    )


@pytest.fixture
def saved(tmp_path):
    (path := tmp_path / "model.npz").write_bytes((FIXTURES / "model_v1.npz").read_bytes())
    return path


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (nk.KruskalRegressor(2, ["tv", nk.Penalty(l1=np.arange(8.0))], [True, False], cv=GroupKFold(5)), Y),
        (nk.KruskalRegressor(2, "ridge", loss="huber"), Y),
        (
            nk.TuckerClassifier(1, "ridge", class_weight={"é": 2.0}),
            np.array(["=1", "é", "c"], object)[X[:, 0, :3].argmax(1)],
        ),
    ],
)
def test_a_model_comes_back_whole(model, y, tmp_path):
    model.fit(X, y, groups=np.arange(120) // 4).metadata_ = {
        "nm": np.arange(3.0),
        "odd": ("a", None, float("inf")),
    }
    nk.save(model, tmp_path / "model", keep_rows=True)
    loaded = nk.load(tmp_path / "model")
    np.testing.assert_equal(everything(loaded), everything(model))
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))


def test_format_version_1_still_opens(saved):
    model = nk.load(saved)
    assert isinstance(model, nk.KruskalRegressor) and model.rank_ == 2 and model.penalty == "fused"
    assert model.penalty_[0].nonneg and model.penalty_[0].tv > 0 and model.cv_results_["chosen"].sum() == 1
    np.testing.assert_allclose(model.predict(model.metadata_["X"]), model.metadata_["predictions"], rtol=1e-12)


@pytest.mark.parametrize(
    "cv",
    [
        model_selection.RepeatedKFold(n_splits=3, n_repeats=2, random_state=4),
        model_selection.RepeatedStratifiedKFold(n_splits=4),
        model_selection.LeavePOut(2),
        model_selection.LeavePGroupsOut(3),
        model_selection.TimeSeriesSplit(3, gap=2),
        model_selection.PredefinedSplit([0, 1, 1]),
        model_selection.GroupShuffleSplit(2, test_size=0.3),
        [(range(3), range(3, 5))],
    ],
)
def test_splitters_are_kept_and_paths_are_not(saved, cv):
    nk.save(nk.load(saved).set_params(cv=cv, checkpoint=saved.parent / "private-client"), saved, keep_rows=True)
    assert repr(nk.load(saved).cv) == (repr(cv) if hasattr(cv, "split") else "[([0, 1, 2], [3, 4])]")
    assert b"private-client" not in saved.read_bytes()


def test_a_splitter_that_is_code_is_dropped_aloud(saved):
    with pytest.warns(UserWarning, match="generator is not data"):
        nk.save(nk.load(saved).set_params(cv=GroupKFold(2).split(X, groups=Y)), saved)
    assert nk.load(saved).cv is None


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_model_that_is_not_finite_is_neither_saved_nor_loaded(saved, bad):
    model, members = nk.load(saved), dict(np.load(saved))
    [name] = [name for name, member in members.items() if np.array_equal(member, model.models_[0].factors[1])]
    members[name][0, 0] = model.models_[0].factors[1][0, 0] = bad
    with pytest.raises(ValueError, match="Cannot save .* finite"):
        nk.save(model, saved)
    np.savez(saved, **members)
    with pytest.raises(ValueError, match="damaged.* finite"):
        nk.load(saved)


def test_a_newer_file_asks_for_an_upgrade(saved):
    header = json.dumps({"format": "nsktr-jax model", "version": 99}).encode()
    np.savez(saved, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        nk.load(saved)


def test_damage_is_never_read_as_another_model(saved):
    whole, wanted = saved.read_bytes(), everything(nk.load(saved))
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="damaged"):
            nk.load(saved)
    for position in np.random.default_rng(0).integers(len(whole), size=60):
        saved.write_bytes(whole[:position] + bytes([whole[position] ^ 0x21]) + whole[position + 1 :])
        try:
            np.testing.assert_equal(everything(nk.load(saved)), wanted)
        except ValueError as error:
            assert "damaged" in str(error)


def test_other_files_are_refused(saved):
    np.savez(saved, X=X)
    with pytest.raises(ValueError, match="not an nsktr model"):
        nk.load(saved)
    np.savez(saved, header=np.array([{}], object))
    with pytest.raises(ValueError, match="pickle"):
        nk.load(saved)


def peak_of_refusal(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"damaged.*{cause}"):
            nk.load(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("member", "claimed", "held", "method", "cause"),
    [
        ("header", 10**7, 10**7, zipfile.ZIP_DEFLATED, "header would inflate"),
        ("array_0", 10**8, 10**8, zipfile.ZIP_DEFLATED, "arrays would inflate"),
        ("unused", 10**8, 10**8, zipfile.ZIP_DEFLATED, "arrays would inflate"),
        ("array_0", 10**6, 10**6, zipfile.ZIP_BZIP2, "another method"),
        ("header", 10**9, 8, zipfile.ZIP_STORED, "claims shape"),
        ("array_0", 10**9, 8, zipfile.ZIP_STORED, "claims shape"),
    ],
)
def test_sizes_are_checked_before_anything_is_read(saved, member, claimed, held, method, cause):
    np.savez(saved, **{name: array for name, array in dict(np.load(saved)).items() if name != member})
    with zipfile.ZipFile(saved, "a", method, compresslevel=1) as archive, archive.open(f"{member}.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": (claimed,)})
        file.write(bytes(held))
    assert peak_of_refusal(saved, cause) < 10**6


def test_a_file_that_another_tool_compressed_opens(saved):
    wanted = everything(nk.load(saved))
    np.savez_compressed(saved, **dict(np.load(saved)))
    np.testing.assert_equal(everything(nk.load(saved)), wanted)


@pytest.mark.parametrize("name", ["softmax", "targets", "tucker", "covariates", "nonlinear", "pipeline"])
@pytest.mark.filterwarnings("ignore:A nonlinear model needs")
def test_an_array_of_the_wrong_shape_is_damage(name, saved):
    model = nk.load(FIXTURES / "release_3" / f"{name}.npz")
    nk.save(model, saved)
    members = dict(np.load(saved))
    needed = [model.models_, getattr(model, "classes_", []), model._limits, model._spreads, model._nonlinear]
    needed = [leaf for leaf in jax.tree.leaves(needed) if np.ndim(leaf)] + [np.sort(model._errors, 0)]
    keys = [key for key, array in members.items() if any(np.array_equal(array, leaf) for leaf in needed)]
    assert len(keys) >= 10
    for key in keys:
        array = members[key]
        # Any number of errors or of covariates makes a model.
        is_free = np.array_equal(array, needed[-1]) or np.array_equal(array, model.covariate_coef_)
        np.savez(saved, **members | {key: array[..., None] if is_free else np.concatenate([array, array])})
        with pytest.raises(ValueError, match="damaged"):
            nk.load(saved)


def test_a_preparation_that_claims_huge_cubes_is_refused_at_once(saved):
    nk.save(nk.load(FIXTURES / "release_3" / "pipeline.npz"), saved)
    members = dict(np.load(saved))
    header = members["header"].tobytes().replace(b'{"tuple": [3, 24]}', b'{"tuple": [300000000, 24]}')
    np.savez(saved, **members | {"header": np.frombuffer(header, np.uint8)})
    assert peak_of_refusal(saved, "too large") < 10**7


def ragged():
    array = np.empty(2, object)
    array[0], array[1] = [1, 2], [3, 4]
    return array


@pytest.mark.parametrize(
    "value",
    [
        np.array([["north", "süd"]], np.dtypes.StringDType()),
        np.array(["2020-01-02", "NaT"], "M8[D]"),
        np.datetime64("2020-01-02T03:04:05.000000006"),
        np.timedelta64(3, "ns"),
        np.complex64(1j),
        np.array([(1, "a")], [("count", "i2"), ("name", "U3")]),
        np.array([b"a", b"bc"]),
        np.empty((0, 3), object),
        np.array(None),
        ragged(),
    ],
    ids=repr,
)
def test_odd_arrays_come_back_as_they_were(saved, value):
    model = nk.load(saved)
    model.metadata_ = {"odd": value}
    nk.save(model, saved)
    found = nk.load(saved).metadata_["odd"]
    assert (type(found), found.dtype, found.shape, repr(found)) == (type(value), value.dtype, value.shape, repr(value))


def endless():
    values = []
    values.append(values)
    return values


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.array([(1, None)], [("count", "i2"), ("note", "O")]),
        lambda: np.array(["a", None], np.dtypes.StringDType(na_object=None)),
        lambda: np.zeros(1, [(f"column_{index}", "f4") for index in range(1000)]),
        lambda: np.ma.masked_array([1, 2], [True, False]),
        lambda: jnp.ones(2, jnp.bfloat16),
        lambda: jax.random.key(0),
        lambda: {range(2): 1},
        io.BytesIO,
        endless,
    ],
)
def test_what_would_not_load_is_refused_and_spares_the_old_file(saved, make):
    before, model = saved.read_bytes(), nk.load(saved)
    model.metadata_ = {"odd": make()}
    with pytest.raises(ValueError, match="Cannot save"):
        nk.save(model, saved)
    assert saved.read_bytes() == before


@pytest.mark.parametrize("steps", [{"bands": "1-4", "preprocess": "snv"}, {"resample": 0.5}, {"standardize": True}])
def test_a_loaded_model_prepares_every_array_or_refuses_it(saved, steps):
    spectra = 40 + X[:, 0]
    pipeline = make_pipeline(nk.Preparation(**steps), nk.KruskalRegressor(1, nk.Penalty(ridge=0.01))).fit(spectra, Y)
    nk.save(pipeline, saved)
    model, prepared = nk.load(saved), pipeline[0].transform(spectra)
    np.testing.assert_allclose(model.predict(spectra), pipeline.predict(spectra), atol=1e-4)
    if prepared.shape == spectra.shape:
        np.testing.assert_allclose(model.predict(prepared), pipeline.predict(prepared), rtol=1e-4)
        return
    for use in (model.predict, model.is_unusual, lambda X: nk.bootstrap(model, X, Y)):
        with pytest.raises(ValueError, match="bands must agree"):
            use(prepared)


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    before, model = saved.read_bytes(), nk.load(saved)

    def disk_fills_up(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", disk_fills_up)
    with pytest.raises(OSError, match="No space"):
        nk.save(model, saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
