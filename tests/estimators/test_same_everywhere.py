"""A result depends on the data and the model, and not on the batch, the process, the thread or an earlier call."""

import copy
import gc
import pickle
import subprocess
import sys
import threading

import h5py
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io
import sklearn
from hypothesis import given
from hypothesis import strategies as st
from joblib.externals.loky import ProcessPoolExecutor
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks
from threadpoolctl import threadpool_info, threadpool_limits

import nsktr_jax as nk
from nsktr_jax.tensor.compiling import while_fitting
from nsktr_jax.tensor.components import estimation_error
from nsktr_jax.tensor.stamps import stamp_of
from problems import spectra

X, Y, _ = spectra(60)
RIDGE = nk.Penalty(ridge=0.01)
FRAME = pd.DataFrame(X[:, 0, :8], columns=[f"{nm} nm" for nm in range(400, 480, 10)])


@pytest.fixture(scope="module")
def worker():
    with ProcessPoolExecutor(1) as pool:
        yield pool


@pytest.fixture(scope="module", params=[1e-5, 1.0, 1e4], ids=["volts", "reflectance", "counts"])
def travelled(request, tmp_path_factory):
    """Samples that are ordinary, loud, blank or standardised, a model's copies, and its predictions one by one."""
    raw, path = (request.param * X).astype("f4"), tmp_path_factory.mktemp("model") / "model.npz"
    pipeline = make_pipeline(nk.Preparation(standardize=True), nk.KruskalRegressor(1, RIDGE)).fit(raw, Y)
    nk.save(pipeline, path)
    pool = np.concatenate([raw[:8], 10 * raw[8:10], 0 * raw[:1], pipeline[0].transform(raw[:3])])
    model = nk.load(path)
    alone = np.concatenate([model.predict(sample[None]) for sample in pool])
    np.testing.assert_allclose(alone, pipeline.predict(pool), rtol=1e-4, atol=1e-4)
    return pool, [model, pickle.loads(pickle.dumps(model))], alone


@given(rows=st.lists(st.integers(0, 13), min_size=2, max_size=30), cut=st.integers(0, 30), pickled=st.booleans())
@pytest.mark.slow
def test_a_prediction_is_that_of_its_sample_alone(travelled, worker, rows, cut, pickled):
    (pool, models, alone), cut = travelled, 1 + cut % (len(rows) - 1)
    here, there = models[pickled].predict(pool[rows[:cut]]), worker.submit(models[pickled].predict, pool[rows[cut:]])
    np.testing.assert_allclose(np.r_[here, there.result()], alone[rows], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_monte_carlo_reads_the_variables_of_draw_and_score_afresh():
    signal, keys, found = nk.make_signal("floor", 8), jax.random.split(jax.random.key(0), 2), []
    setting = {"snr": 0.0, "unit": 1.0}

    def draw(key):
        return *nk.simulate(key, signal, 80, setting["snr"]), signal

    def score(model, truth):
        return setting["unit"] * estimation_error(model, truth)

    for change in ({}, {"snr": 40.0}, {"unit": 100.0}):
        setting |= change
        found.append(nk.monte_carlo(draw, keys, [RIDGE], 1, score=score)["score"].mean())
    assert found[1] < found[0] / 20 and found[2] == pytest.approx(100 * found[1], rel=1e-3)


@pytest.mark.slow
def test_a_scripts_losses_and_terms_keep_their_fields_in_a_worker(tmp_path):
    (tmp_path / "script.py").write_text(
        """
import pickle, equinox as eqx, jax, nsktr_jax as nk
from joblib.externals.loky import ProcessPoolExecutor

class Lopsided(nk.Loss):
    level: float = 0.5
    def value(self, y, eta): return self.level * (y - eta) ** 2

class Capped(nk.Term):
    cap: float
    name: str = eqx.field(static=True)
    def __init__(self, weight, cap): self.weight, self.cap, self.name = weight, 2 * cap, "capped"
    def value(self, z): return z
    def prox(self, z, step): return z

def rebuilt(*given): return jax.tree.map(lambda leaf: leaf, [*given, Lopsided(0.25), Capped(1, 4.0)])

with ProcessPoolExecutor(1) as pool:
    found = pool.submit(rebuilt, Lopsided(0.9), Capped(3, 1.0)).result()
assert pickle.loads(pickle.dumps(found)) == [Lopsided(0.9), Capped(3, 1.0), Lopsided(0.25), Capped(1, 4.0)], found
"""
    )
    assert subprocess.run([sys.executable, tmp_path / "script.py"]).returncode == 0


def stored_as(path, **arrays):
    if path.suffix == ".npz":
        np.savez(path, **arrays)
    elif path.suffix == ".mat":
        scipy.io.savemat(path, arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return path


@pytest.mark.parametrize("name", ["set.npz", "set.h5", "set.mat"])
@pytest.mark.parametrize("how", [{}, {"lazy": True}, {"memory": 1000}], ids=str)
def test_samples_keep_their_wavelengths_in_every_copy(tmp_path, name, how):
    data = nk.read_dataset(stored_as(tmp_path / name, X=X, y=Y, wavelengths=np.linspace(400, 990, 60)), **how)
    rows = np.arange(5, 30)
    for twin in (pickle.loads(pickle.dumps(data)).X[rows], copy.deepcopy(data.X[rows]), copy.copy(data.X)[rows]):
        np.testing.assert_array_equal(nk.Preparation("500-600nm").fit_transform(twin)[:], X[rows, :, 10:21])


def test_a_pickled_scene_keeps_its_patches_and_tells_of_a_changed_file(tmp_path):
    cube = X.reshape(10, -1, 60)
    np.save(tmp_path / "labels.npy", 1 + np.indices(cube.shape[:2])[0] % 2)
    data = nk.read_dataset(stored_as(tmp_path / "scene.h5", cube=cube), tmp_path / "labels.npy", patch=3, lazy=True)
    first, second = (pickle.loads(pickle.dumps(data)) for _ in range(2))
    np.testing.assert_array_equal(first.X[:], data.X[:])
    np.testing.assert_array_equal(first.patches.scene.strip(2, 4).values, cube[2:4])
    (tmp_path / "scene.h5").rename(tmp_path / "moved.h5")
    with pytest.raises(ValueError, match="changed or gone"):
        second.patches.scene.strip(2, 4)


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_columns_in_another_order_are_refused_behind_a_preparation(tmp_path, output):
    pipeline = make_pipeline(nk.Preparation("2-7", standardize=True), nk.KruskalRegressor(1, RIDGE))
    nk.save(pipeline.set_output(transform=output).fit(FRAME, Y), tmp_path / "model.npz")
    assert list(pipeline[0].get_feature_names_out()) == list(FRAME.columns[1:7])
    for model in (pickle.loads(pickle.dumps(pipeline)), nk.load(tmp_path / "model.npz")):
        assert list(model.feature_names_in_) == list(FRAME.columns)
        with sklearn.config_context(transform_output=output):
            np.testing.assert_allclose(model.predict(FRAME), pipeline.predict(FRAME), atol=1e-5)
        with pytest.raises(ValueError, match="same order"):
            model.predict(FRAME[FRAME.columns[::-1]])


def test_tensors_stay_arrays_where_frames_are_asked_for():
    with sklearn.config_context(transform_output="pandas"):
        assert nk.Preparation().fit_transform(X).shape == X.shape


@estimator_checks.parametrize_with_checks([nk.Preparation(standardize=True), nk.Preparation(fill=0.0)])
def test_preparation_is_a_transformer(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_preparation_names_its_columns(check):
    getattr(estimator_checks, check)("Preparation", nk.Preparation(standardize=True))


def test_overlapping_fits_leave_the_process_as_they_found_it():
    def state():
        return gc.get_threshold(), [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    entered, may_leave = threading.Event(), threading.Event()

    def outlast():
        with while_fitting():
            entered.set()
            may_leave.wait()

    with threadpool_limits(2, "blas"):
        before, other = state(), threading.Thread(target=outlast)
        with while_fitting():
            other.start()
            entered.wait()
            during = state()
        may_leave.set()
        other.join()
        assert during != before == state()


def test_a_checkpoint_is_stamped_by_values_and_by_the_users_code():
    def loss(body="POWER", power=2, level=0.5):
        names = {"nk": nk, "POWER": power, "__name__": "script"}
        exec(f"class Mine(nk.Loss):\n level: float\n def value(self, y, eta): return abs(y - eta) ** {body}", names)
        return names["Mine"](level)

    def labels(last):
        return np.array(["".join(["class ", name]) for name in ("a", last)], object)

    assert stamp_of((loss(), labels("b"))) == stamp_of((loss(), labels("b")))
    others = [loss(), loss("(POWER + 1)"), loss(power=3), loss(level=0.9), labels("b"), labels("c")]
    assert len(set(map(stamp_of, others))) == len(others)
