"""Monte Carlo sweeps over grids, and their checkpoints."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import nsktr_jax as nk
from nsktr_jax.experiments import methods, monte_carlo

SIGNAL = nk.make_signal("gradient", 6)
KEYS = jax.random.split(jax.random.key(0), 2)
METHODS = {"LS": None, "smooth": {"penalty": nk.Penalty(ridge=0.5, smooth=2.0), "nonneg": True}}
GRID = {"samples": [40, 70, 150], "snr_db": [10, 20], "rank": [1, 2]}


def draw(key, samples=40, snr_db=20):
    return *nk.simulate(key, SIGNAL, samples, snr_db), SIGNAL


def estimate(model, truth):
    return {"estimate": model.coef, "intercept": model.intercept}


def assert_same(table, other):
    assert list(table) == list(other)
    for name in table.keys() - {"seconds"}:
        np.testing.assert_array_equal(table[name], other[name], strict=True)


@pytest.mark.slow
def test_a_grid_is_one_call_with_one_program_for_each_method_and_rank(monkeypatch):
    traced = []
    monkeypatch.setattr(methods, "fit", lambda X, y, **named: traced.append(named["rank"]) or nk.fit(X, y, **named))
    table = nk.monte_carlo(draw, KEYS, METHODS, grid=GRID, score=estimate, max_sweeps=400)
    assert sorted(traced) == [1, 1, 2, 2]
    assert table["estimate"].shape == (48, 6, 6) and not table["failed"].any() and (table["seconds"] > 0).all()
    labels = pd.DataFrame({name: table[name] for name in ("run", *GRID, "method")})
    assert labels.equals(
        pd.MultiIndex.from_product([[0, 1], *GRID.values(), METHODS], names=labels.columns).to_frame(False)
    )
    assert (table["estimate"][table["method"] == "smooth"] >= 0).all()

    # Two rows as a loop would make them, with no padding.
    X, y, _ = draw(KEYS[1], 70, 10)
    for name, penalty in {"LS": None, "smooth": nk.Penalty(ridge=0.5, smooth=2.0, nonneg=True)}.items():
        [row] = labels.query(f"run == 1 and samples == 70 and snr_db == 10 and rank == 2 and method == {name!r}").index
        model = nk.fit(X, y, 2, penalty, jax.random.fold_in(KEYS[1], 2**31 - 1)).model
        np.testing.assert_allclose(table["estimate"][row], model.coef, atol=5e-3)
        variance = np.mean((model(X) - y) ** 2)
        assert table["bic"][row] == pytest.approx(70 * (np.log(2 * np.pi * variance) + 1) + np.log(70) * 22, abs=0.2)


SWEEP = """
import sys
sys.path.insert(0, sys.argv[2])
from test_grids import *
keys = jax.random.split(jax.random.key(0), 30)
nk.monte_carlo(draw, keys, METHODS, 2, grid={"samples": [40, 60]}, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_sweep_resumes_to_the_same_table(tmp_path, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", SWEEP, tmp_path, Path(__file__).parent]) as process:
        while len(list(tmp_path.glob("*.npz"))) < 6 and process.poll() is None:
            time.sleep(0.001)
        process.send_signal(signal.SIGKILL)
    damaged, *finished = tmp_path.glob("*.npz")
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert 5 <= len(finished) < 119

    made, fits = [], monte_carlo.Runner._fits
    monkeypatch.setattr(monte_carlo.Runner, "_fits", lambda *arguments: made.append(1) or fits(*arguments))

    def sweep(draw=draw, **options):
        made.clear()
        keys = jax.random.split(jax.random.key(0), 30)
        return nk.monte_carlo(draw, keys, METHODS, 2, grid={"samples": [40, 60]}, score=estimate, **options)

    resumed = sweep(checkpoint=tmp_path)
    assert len(made) == 120 - len(finished)
    assert_same(resumed, sweep())
    assert_same(resumed, sweep(checkpoint=tmp_path))
    assert not made
    # No fit of other data is taken for one of these.
    assert not np.isin(
        sweep(lambda key, samples: draw(key, samples, 5), checkpoint=tmp_path)["bic"], resumed["bic"]
    ).any()


@pytest.mark.slow
def test_methods_take_the_arguments_of_fit_and_fit_cv(tmp_path):
    covariates, weights = np.linspace(0, 1, 40)[:, None], np.linspace(1, 2, 40)
    folds = np.arange(40) // 10 == np.arange(4)[:, None]
    named = {
        "tucker": {"rank": [2, 1], "penalty": nk.Penalty(ridge=1.0), "covariates": covariates},
        "tuned": {"rank": "auto", "penalty": "ridge", "folds": folds, "nonneg": [True, False]},
    }
    table = nk.monte_carlo(draw, KEYS[:1], named, score=estimate, sample_weight=weights, checkpoint=tmp_path)
    assert_same(
        table, nk.monte_carlo(draw, KEYS[:1], named, score=estimate, sample_weight=weights, checkpoint=tmp_path)
    )
    X, y, _ = draw(KEYS[0])
    shared = {"key": jax.random.fold_in(KEYS[0], 2**31 - 1), "sample_weight": weights}
    for found, function, arguments in zip(table["estimate"], (nk.fit, nk.fit_cv), named.values(), strict=True):
        np.testing.assert_allclose(found, function(X, y, **arguments, **shared).model.coef, atol=0.01)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"methods": "tv", "rank": 1}, "dict of named methods"),
        ({"methods": METHODS}, "Give a rank"),
        ({"methods": {"a": {"penalti": "tv"}}, "rank": 1}, "penalti.* is no argument"),
        ({"methods": {"a": {"penalty": "tv", "starts": 5}}, "rank": 1}, "not with tuning"),
        ({"methods": METHODS, "rank": 1, "grid": {"rank": [2]}}, "The grid gives the rank"),
        ({"methods": METHODS, "rank": 1, "grid": {"samples": 40}}, "must be a list"),
        ({"methods": METHODS, "rank": 1, "grid": {"bic": [1]}}, "its own column"),
        (
            {"methods": METHODS, "rank": 1, "grid": {"samples": [40, 50]}, "sample_weight": np.ones(40)},
            "gives 50 samples",
        ),
    ],
)
def test_mistakes_are_named_before_any_fit(arguments, message):
    with pytest.raises(ValueError, match=message):
        nk.monte_carlo(draw, KEYS, **arguments)
