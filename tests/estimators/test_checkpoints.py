import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.estimators.runtime import checkpoint
from nsktr_jax.solve import driver, schedule
from problems import planted
from processes import start

X, Y, _ = planted()
PENALTY = nk.Penalty(tv=2, ridge=0.5)


def interrupt_after(sweeps, monkeypatch):
    done, real = [], schedule.sweep

    def sweep(*arguments):
        if len(done) == sweeps:
            raise KeyboardInterrupt
        done.append(1)
        return real(*arguments)

    monkeypatch.setattr(schedule, "sweep", sweep)
    return done


@pytest.mark.slow
def test_a_resumed_fit_ends_as_one_that_ran_through(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "UNSHARED", 0)
    with monkeypatch.context() as patch:
        all_sweeps = interrupt_after(None, patch)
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
    later_sweeps = interrupt_after(None, monkeypatch)
    np.testing.assert_array_equal(model.fit(X, Y).coef_, whole.coef_)
    assert len(later_sweeps) <= len(all_sweeps) - 41 + 4 and not (tmp_path / "progress").exists()


KILLED = """
import nsktr_jax as nk, problems
from nsktr_jax.solve import driver, schedule
driver.UNSHARED = 0
real, done = schedule.sweep, []
schedule.sweep = lambda *given: os._exit(9) if len(done) == 10 else done.append(1) or real(*given)
nk.KruskalRegressor(2, nk.Penalty(tv=2, ridge=0.5), checkpoint=sys.argv[1]).fit(*problems.planted()[:2])
"""


@pytest.mark.slow
def test_a_killed_fit_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "UNSHARED", 0)
    assert start(KILLED, tmp_path).wait(200) == 9 and len(list(tmp_path.glob("*.npz"))) == 2
    resumed = nk.KruskalRegressor(2, PENALTY, checkpoint=tmp_path).fit(X, Y)
    np.testing.assert_array_equal(resumed.coef_, nk.KruskalRegressor(2, PENALTY).fit(X, Y).coef_)
