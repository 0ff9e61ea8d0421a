import json
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn import model_selection
from sklearn.model_selection import GroupKFold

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
    nk.save(model, tmp_path / "model")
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
    nk.save(nk.load(saved).set_params(cv=cv, checkpoint=saved.parent / "private-client"), saved)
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


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    before, model = saved.read_bytes(), nk.load(saved)

    def disk_fills_up(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", disk_fills_up)
    with pytest.raises(OSError, match="No space"):
        nk.save(model, saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
