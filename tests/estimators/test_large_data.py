import socket

import h5py
import jax
import numpy as np
import pytest
import zarr

import nsktr_jax as nk
from nsktr_jax.estimators.runtime import placing
from nsktr_jax.solve import driver
from problems import error, planted, spectra, three_entries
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
def test_the_shortcuts_for_large_samples_change_no_fit(monkeypatch):
    samples, y, _ = planted((6, 5, 7), 101)
    plain = nk.KruskalRegressor(2, PENALTY).fit(samples, y)
    monkeypatch.setattr(driver, "_LARGE", 0)
    monkeypatch.setattr(driver, "UNSHARED", 0)
    monkeypatch.setattr(placing, "_FRESHLY_MAPPED", 0)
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
