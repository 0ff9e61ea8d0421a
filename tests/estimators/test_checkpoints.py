import os
import sys
import warnings
from types import ModuleType

import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.estimators.runtime import checkpoint
from nsktr_jax.solve import running
from nsktr_jax.tensor.stamps import stamp_of
from problems import planted
from processes import start

X, Y, _ = planted()
PENALTY = nk.Penalty(tv=2, ridge=0.5)


def interrupt_after(slices, monkeypatch):
    done, real = [], running._resident_slice

    def counted(*arguments):
        if slices is not None and len(done) >= slices:
            raise KeyboardInterrupt
        done.append(1)
        return real(*arguments)

    monkeypatch.setattr(running, "_resident_slice", counted)
    return done


@pytest.mark.slow
def test_a_resumed_fit_ends_as_one_that_ran_through(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        all_slices = interrupt_after(None, patch)
        whole = nk.KruskalRegressor(2).fit(X, Y)
    model = nk.KruskalRegressor(2, checkpoint=tmp_path / "progress")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt_after(41, patch)
        model.fit(X, Y)
    with pytest.raises(ValueError, match="other data"):
        model.fit(X + (np.arange(120) == 77)[:, None, None].astype("f4"), Y)
    with pytest.raises(ValueError, match="other data"):
        model.fit(X, -Y)
    with pytest.raises(ValueError, match="other settings"):
        nk.KruskalRegressor(2, nonneg=True, checkpoint=tmp_path / "progress").fit(X, Y)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="another version"):
        patch.setattr(checkpoint, "release_stamp", lambda: "0.0.1")
        model.fit(X, Y)
    later_slices = interrupt_after(None, monkeypatch)
    np.testing.assert_array_equal(model.fit(X, Y).coef_, whole.coef_)
    # Only the point that was under way is lost, which is a fit for each of five folds and one of all samples.
    assert len(later_slices) <= len(all_slices) - 41 + 6 and not (tmp_path / "progress").exists()


KILLED = """
import nsktr_jax as nk, problems
from nsktr_jax.solve import running
real = running._resident_slice
running._resident_slice = lambda *given: os._exit(9) if len(os.listdir(sys.argv[1])) == 4 else real(*given)
running._SLICE_NUMBERS = 0
nk.KruskalRegressor(2, nk.Penalty(tv=2, ridge=0.5), checkpoint=sys.argv[1]).fit(*problems.planted()[:2])
"""


@pytest.mark.slow
def test_a_killed_fit_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(running, "_SLICE_NUMBERS", 0)
    assert start(KILLED, tmp_path).wait(200) == 9 and len(list(tmp_path.glob("*.npz"))) == 2
    resumed = nk.KruskalRegressor(2, PENALTY, checkpoint=tmp_path).fit(X, Y)
    np.testing.assert_array_equal(resumed.coef_, nk.KruskalRegressor(2, PENALTY).fit(X, Y).coef_)


def record_one(folder, compute=lambda: np.ones(2)):
    with checkpoint.claimed(folder) as owned:
        owned.begin("data", "settings")
        return owned.record(compute, np.zeros(2))


def test_a_checkpoint_has_one_owner_and_is_private(tmp_path):
    folder = tmp_path / "progress"
    with checkpoint.claimed(folder) as owned:
        owned.begin("data", "settings")
        owned.record(lambda: np.ones(2), np.zeros(2))
        with pytest.raises(ValueError, match="in use"):
            nk.KruskalRegressor(checkpoint=folder).fit(X, Y)
        modes = [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())]
        assert modes == [0o700, 0o600, 0o600, 0o600]
    assert not folder.exists()


def test_a_checkpoint_removes_only_what_it_made(tmp_path):
    for name in ("empty", "scratch", "used"):
        (tmp_path / name).mkdir()
    (tmp_path / "link").symlink_to("scratch")
    (tmp_path / "used" / "nsktr-step-notes.npz").touch()
    before = set(tmp_path.rglob("*"))
    for name in ("empty", "link", "used", "new"):
        with pytest.raises(ZeroDivisionError):
            record_one(tmp_path / name, lambda: 1 / 0)
        record_one(tmp_path / name)
    assert set(tmp_path.rglob("*")) == before


def test_a_checkpoint_outlives_a_warning_that_is_an_error(tmp_path):
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match="did not converge"):
        nk.KruskalRegressor(2, PENALTY, max_sweeps=1, checkpoint=tmp_path).fit(X, Y)
    assert list(tmp_path.glob("*.npz"))


@pytest.mark.slow
@pytest.mark.parametrize("change", [lambda path: np.save(path, -X), lambda path: os.truncate(path, 128)])
def test_a_file_that_changes_under_a_fit_is_named_and_spoils_no_checkpoint(tmp_path, monkeypatch, change):
    def fitted(folder):
        model = nk.KruskalRegressor(1, nk.Penalty(ridge=1.0), memory=X.nbytes, checkpoint=folder)
        return model.fit(np.load(path, mmap_mode="r"), Y)

    def record_and_change(self, compute, like):
        result = record(self, compute, like)
        change(path)
        return result

    path, record = tmp_path / "X.npy", checkpoint.Checkpoint.record
    np.save(path, X)
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="X.npy has changed"):
        patch.setattr(checkpoint.Checkpoint, "record", record_and_change)
        fitted(tmp_path / "progress")
    np.save(path, X)
    np.testing.assert_array_equal(fitted(tmp_path / "progress").coef_, fitted(None).coef_)


# Each defines `scale()` for a loss, or a member of its class, in a way that depends on NUMBER.
HELPERS = {
    "private method": ("", "def _scale(self): return NUMBER"),
    "class attribute": ("", "_SCALE = NUMBER"),
    "class method": ("", "scale = classmethod(lambda cls: NUMBER)"),
    "function": ("def scale(*, by=NUMBER): return by", ""),
    "closure": ("scale = (lambda by: lambda: by)(NUMBER)", ""),
    "partial": ("scale = functools.partial(lambda: NUMBER)", ""),
    "jitted": ("scale = jax.jit(lambda: NUMBER)", ""),
    "derivative rule": ("scale = jax.custom_jvp(lambda: 1); scale.defjvp(lambda *_: NUMBER)", ""),
    "library function": ("scale = [None, jax.numpy.abs, jax.numpy.square][NUMBER]", ""),
    "installed package": ("import optax\nscale = optax.constant_schedule(NUMBER)", ""),
    "object": ("class Scale:\n def __call__(self): return self.by\nscale = Scale(); scale.by = NUMBER", ""),
    "set": ("def scale(): return 1 in {0, NUMBER}", ""),
    "module": ("import own_helpers\ndef scale(): return own_helpers.outer()", ""),
    "late import": ("def scale():\n from own_helpers import outer\n return outer()", ""),
}


@pytest.mark.parametrize("kind", HELPERS)
def test_a_changed_helper_changes_the_stamp(kind, monkeypatch):
    def stamp(number):
        helpers = ModuleType("own_helpers")
        exec(f"def _inner(): return {number}\ndef outer(): return _inner()", vars(helpers))
        monkeypatch.setitem(sys.modules, "own_helpers", helpers)
        before, member = HELPERS[kind]
        loss = f"class Mine(nk.Loss):\n {member}\n def value(self, y, eta): return scale() * (y - eta) ** 2"
        names = {"nk": nk, "__name__": "script"}
        exec(f"import functools, jax\n{before}\n{loss}".replace("NUMBER", str(number)), names)
        return stamp_of(names["Mine"]())

    assert stamp(1) == stamp(1) != stamp(2)
