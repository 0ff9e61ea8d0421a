import socket

import h5py
import jax
import numpy as np
import pytest
import zarr

import nsktr_jax as nk
from nsktr_jax.estimators.runtime.compilation import _spare_maps
from nsktr_jax.solve import running
from nsktr_jax.tensor import basis
from nsktr_jax.tune import plan, tuning_set
from problems import error, lowered_programs, planted, spectra, three_entries
from processes import start

X, Y, _ = planted()
PENALTY = nk.Penalty(tv=2, ridge=0.5)


class Watched:
    """An array on disk that notes the most rows ever read at once."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.chunks, self.most = array, array.shape, array.dtype, None, 0

    def __getitem__(self, rows):
        self.most = max(self.most, len(chunk := self.array[rows]))
        return chunk


@pytest.mark.slow
def test_slices_of_sweeps_and_a_streamed_table_change_no_fit(monkeypatch):
    samples, y, _ = planted((6, 5, 7), 101)
    plain = nk.KruskalRegressor(2, PENALTY).fit(samples, y)
    monkeypatch.setattr(running, "_SLICE_NUMBERS", 0)
    monkeypatch.setattr(tuning_set, "ALWAYS_HELD", 0)
    for memory in (None, 50_000):
        assert error(nk.KruskalRegressor(2, PENALTY, memory=memory).fit(samples, y).coef_, plain.coef_) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("store", ["memmap", "big-endian hdf5", "zarr"])
def test_streamed_and_resident_fits_agree(store, tmp_path):
    samples, y, _ = planted((6, 5, 7), 101)
    cubes = np.round(2000 + 100 * samples).astype(np.uint16)
    if store == "memmap":
        np.save(tmp_path / "X.npy", cubes)
        stored = np.load(tmp_path / "X.npy", mmap_mode="r")
    elif store == "zarr":
        stored = zarr.create_array(tmp_path / "X.zarr", data=cubes, chunks=(10, 6, 5, 7))
    else:
        stored = h5py.File(tmp_path / "X.h5", "w").create_dataset("X", data=cubes, dtype=">u2")
    resident = nk.KruskalRegressor(2, PENALTY).fit(cubes, y)
    streamed = nk.KruskalRegressor(2, PENALTY, memory=50_000).fit(stored, y)
    assert error(streamed.coef_, resident.coef_) < 2e-3
    np.testing.assert_allclose(streamed.predict(stored), resident.predict(cubes), atol=5e-3 * y.std())

    watched = Watched(stored)
    nk.KruskalRegressor(2, PENALTY, memory=50_000).fit(watched, y)
    assert watched.most * cubes[0].size * 4 <= 50_000


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["learned", "ridge", ["learned", "ridge"], nk.Penalty(ridge=200.0)], ids=str)
def test_many_samples_are_tuned_on_a_subsample_and_all_are_fitted(penalty, monkeypatch):
    samples, y, _ = planted((6, 5), 1280, noise=0.5)
    whole = nk.KruskalRegressor(2, penalty, cv=5).fit(samples, y)
    monkeypatch.setattr(plan, "_LEAST_ROWS", 128)
    monkeypatch.setattr(plan, "_MOST_ROWS", 128)
    # Not even the projection of a streamed X is held.
    monkeypatch.setattr(basis, "ALWAYS_HELD", 0)
    resident, streamed = (nk.KruskalRegressor(2, penalty, cv=5, memory=size).fit(samples, y) for size in (None, 60_000))
    assert np.isfinite(resident.cv_decision_).sum() == 128
    assert error(resident.coef_, whole.coef_) < 0.02 and error(streamed.coef_, resident.coef_) < 2e-3


@pytest.mark.slow
def test_targets_share_their_factors_on_a_subsample_as_an_estimators_do(monkeypatch):
    monkeypatch.setattr(plan, "_LEAST_ROWS", 64)
    monkeypatch.setattr(plan, "_MOST_ROWS", 64)
    rng = np.random.default_rng(0)
    samples, shared = rng.standard_normal((256, 6, 7), "f4"), rng.standard_normal(6)
    targets = (10 + shared @ samples @ rng.standard_normal((7, 6)) + 2 * rng.standard_normal((256, 6))).astype("f4")
    assert nk.KruskalRegressor(1, "ridge").fit(samples, targets)._joint
    assert nk.fit_cv(samples, targets, 1, "ridge").is_joint


def test_a_subsample_holds_a_rare_class_and_keeps_its_weight():
    labels = np.where(np.arange(100_000) % 5_000 == 7, 1, -1).astype("f4")
    rows, factors, _ = tuning_set._subsample(np.ones_like(labels), labels, 2_000)
    is_rare = labels[rows] > 0
    assert is_rare.sum() == 20 and factors[is_rare].sum() / factors.sum() == pytest.approx(2e-4, rel=0.05)


def test_a_streamed_fit_keeps_the_precision_of_its_context(float64):
    samples, _, coef = planted((4, 6), 128, rank=1, dtype=float)
    model = nk.KruskalRegressor(1, None, tol=1e-12, memory=40_000).fit(samples, np.tensordot(samples, coef, 2))
    np.testing.assert_allclose(model.coef_, coef, atol=1e-11)


def test_a_jax_array_of_a_similar_count_compiles_nothing():
    nk.KruskalRegressor(2, PENALTY).fit(jax.device_put(X), Y)
    with lowered_programs() as names:
        nk.KruskalRegressor(2, PENALTY).fit(jax.device_put(X[:119]), Y[:119])
    assert not names


def test_a_mode_that_keeps_its_entries_has_no_matrix():
    runs = basis.coarse_basis((10_000, 64), (10_000, 8), np.float32)
    assert runs.matrices[0] is None and runs.projected_shape((10_000, 64)) == (10_000, 8)


INTERRUPTED = """
import signal, threading, nsktr_jax as nk, problems
from nsktr_jax.solve import running
signal.signal(signal.SIGINT, signal.default_int_handler)
real, calls = running._resident_slice, []
def counted(*given):
    calls.append(1)
    if len(calls) == 20:
        os.kill(os.getpid(), signal.SIGINT)
    return real(*given)
X, y, _ = problems.planted()
penalty = "learned" if sys.argv[1] == "learned" else nk.Penalty(ridge=1.0)
model = nk.KruskalRegressor(2, penalty).fit(X, y).set_params(tol=0, max_sweeps=10**9)
running._resident_slice = counted
try:
    nk.bootstrap(model, X, y) if sys.argv[1] == "bootstrap" else model.fit(X, y)
except KeyboardInterrupt:
    sys.exit(3)
"""


@pytest.mark.slow
@pytest.mark.parametrize("job", ["fixed", "learned", "bootstrap"])
def test_ctrl_c_ends_a_fit_that_would_never_end(job):
    process = start(INTERRUPTED, job)
    try:
        assert process.wait(200) == 3
    finally:
        process.kill()


FOUR_DEVICES = """
import nsktr_jax as nk, problems
X, y, _ = problems.planted(count=119)
penalty = nk.Penalty(tv=2, ridge=0.5)
sharded, padded, weights = nk.shard_samples(X, y)
fit = jax.jit(lambda X: nk.fit(X, padded, 2, penalty, sample_weight=weights).model.coef).lower(sharded).compile()
draw = lambda key: (*nk.simulate(key, np.arange(5.0), 30), np.arange(5.0))
np.savez(
    sys.argv[1],
    shards=len(sharded.addressable_shards),
    program=fit.as_text(),
    functional=fit(sharded),
    streamed=nk.KruskalRegressor(2, penalty, devices="all", memory=15_000).fit(X, y).coef_,
    learned=nk.KruskalRegressor(devices="all").fit(*problems.spectra()[:2]).coef_,
    sparse=nk.KruskalRegressor(devices="all").fit(*problems.three_entries()).coef_,
    sweep=nk.monte_carlo(draw, jax.random.split(jax.random.key(0), 5), [penalty], 1)["score"],
)
"""


@pytest.fixture(scope="module")
def on_four_devices(tmp_path_factory):
    path = tmp_path_factory.mktemp("devices") / "found.npz"
    assert start(FOUR_DEVICES, path, devices=4).wait(300) == 0
    return np.load(path)


@pytest.mark.slow
def test_four_devices_give_the_one_device_result(on_four_devices):
    found = on_four_devices
    X, y, _ = planted(count=119)
    wanted = nk.KruskalRegressor(2, PENALTY).fit(X, y).coef_
    assert found["shards"] == 4 and max(error(found[name], wanted) for name in ("functional", "streamed")) < 2e-3
    assert error(found["learned"], nk.KruskalRegressor().fit(*spectra()[:2]).coef_) < 0.02
    moves = [line.split("metadata")[0] for line in str(found["program"]).splitlines() if " all-" in line]
    assert moves and not any("10,8]" in line and ("[120," in line or "[30," in line) for line in moves)

    def draw(key):
        return *nk.simulate(key, np.arange(5.0), 30), np.arange(5.0)

    alone = nk.monte_carlo(draw, jax.random.split(jax.random.key(0), 5), [PENALTY], 1)["score"]
    np.testing.assert_allclose(found["sweep"], alone, atol=1e-4)


@pytest.mark.slow
def test_four_devices_give_the_same_sparse_fit(on_four_devices):
    assert error(on_four_devices["sparse"], nk.KruskalRegressor().fit(*three_entries()).coef_) < 0.02


TWO_PROCESSES = """
rank = int(sys.argv[2])
jax.distributed.initialize(sys.argv[1], 2, rank, coordinator_bind_address=sys.argv[1])
import nsktr_jax as nk, problems
X, y, _ = problems.planted()
by_newton = nk.KruskalRegressor(2, nk.Penalty(ridge=2), devices="all").fit(X, y)
by_admm = nk.KruskalRegressor(1, nk.Penalty(tv=2, ridge=0.5), devices="all").fit(X, y)
np.save(sys.argv[3], [by_newton.coef_, by_admm.coef_])
"""


@pytest.mark.slow
def test_two_processes_give_the_one_device_result(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [start(TWO_PROCESSES, address, rank, tmp_path / f"{rank}.npy") for rank in range(2)]
    try:
        assert [process.wait(200) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in range(2):
        by_newton, by_admm = np.load(tmp_path / f"{rank}.npy")
        assert error(by_newton, nk.KruskalRegressor(2, nk.Penalty(ridge=2)).fit(X, Y).coef_) < 2e-3
        assert error(by_admm, nk.KruskalRegressor(1, PENALTY).fit(X, Y).coef_) < 2e-3


NO_MAPS_LEFT = """
import mmap, nsktr_jax as nk, problems
from nsktr_jax.estimators.runtime.compilation import _spare_maps

def fit(*shape):
    before = _spare_maps()
    nk.KruskalRegressor(1, nk.Penalty(ridge=1.0)).fit(*problems.planted(shape, rank=1)[:2])
    return before - _spare_maps()

fit(6, 5)
needed = fit(5, 4)
assert needed > 50
held = [mmap.mmap(-1, 4096) for _ in range(_spare_maps() - needed // 2)]
fit(7, 3)
"""


@pytest.mark.slow
@pytest.mark.skipif((_spare_maps() or np.inf) > 300_000, reason="the system has no limit within reach")
def test_a_fit_frees_programs_before_the_memory_maps_run_out():
    assert start(NO_MAPS_LEFT).wait(200) == 0
