"""What `nsktr fit` hands to the estimator, and what it refuses before fitting."""

import errno
import shutil
import warnings

import h5py
import jax
import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax import keep_compiled_programs
from nsktr_jax.cli import main
from nsktr_jax.cli.tasks import guess_task
from nsktr_jax.estimators.base import TensorEstimator
from nsktr_jax.estimators.inputs.checks import as_samples


@pytest.fixture
def calls(monkeypatch):
    """Stops each fit at its start, and keeps the estimator and its arguments."""
    seen = []

    def fit(*arguments, **named):
        seen.append((*arguments, *named.values()))
        raise ValueError("stopped")

    monkeypatch.setattr(TensorEstimator, "fit", fit)
    return seen


@pytest.fixture
def fit_leaves(nsktr, leaves, calls):
    return lambda options, *more, code=1: nsktr(
        "fit", leaves.folder, "--labels", leaves.table, *options.split(), *more, code=code
    )


@pytest.mark.parametrize(
    ("options", "kind", "parameters"),
    [
        ("--target Dose", nk.KruskalRegressor, {"rank": "auto", "penalty": "auto", "cv": 5, "memory": 10**9}),
        ("--target Dose --task classification", nk.KruskalClassifier, {}),
        ("--target Dose --class-weight balanced", nk.KruskalClassifier, {"class_weight": "balanced"}),
        ("--target Code", nk.KruskalClassifier, {}),
        ("--one-hot Kind=A,B --model tucker --rank 2", nk.TuckerClassifier, {"rank": 2}),
        ("--target Code --loss poisson", nk.KruskalRegressor, {"loss": "poisson"}),
        ("--target Code --target Mass --nonneg", nk.KruskalRegressor, {"nonneg": True}),
        ("--target Mass --quantile 0.9", nk.KruskalRegressor, {"loss": "quantile", "quantile": 0.9}),
        ("--target Mass --model tucker --rank 3,2,2", nk.TuckerRegressor, {"rank": (3, 2, 2)}),
        ("--target Mass --nonneg-modes yes,no,yes", nk.KruskalRegressor, {"nonneg": [True, False, True]}),
        (
            "--target Mass --rank 1 --penalty none --folds 0",
            nk.KruskalRegressor,
            {"penalty": None, "cv": None},
        ),
        ("--target Mass --seed 7 --devices all", nk.KruskalRegressor, {"random_state": 7, "devices": "all"}),
        (
            "--target Mass --penalty elastic-net,none,l1=1e+2+tv=2",
            nk.KruskalRegressor,
            {"penalty": ["elastic_net", None, nk.Penalty(l1=100, tv=2)]},
        ),
    ],
)
def test_options_reach_the_estimator(fit_leaves, calls, options, kind, parameters):
    fit_leaves(options)
    [(estimator, *_)] = calls
    assert type(estimator) is kind
    assert {name: getattr(estimator, name) for name in parameters} == parameters


def test_a_folder_over_the_budget_is_streamed(fit_leaves, calls, leaves):
    fit_leaves("--target Mass --memory 2kB")
    [(estimator, X, y, *_)] = calls
    assert isinstance(X, np.memmap) and estimator.memory == 2000
    np.testing.assert_array_equal(X, leaves.X)
    np.testing.assert_array_equal(y, leaves.y)


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ("", (4, 3)),
        ("--penalty tv,tv --size 2x2", (2, 2)),
    ],
)
def test_a_folder_of_matrices_has_two_modes(nsktr, calls, leaves, tmp_path, options, shape):
    for name, cube in zip(leaves.ids, leaves.X, strict=True):
        np.save(tmp_path / f"{name}.npy", cube[..., 0])
    nsktr("fit", tmp_path, "--labels", leaves.table, "--target", "Mass", *options.split(), code=1)
    assert calls[0][1].shape == (60, *shape)
    for three in ("--penalty tv,tv,ridge", "--nonneg-modes yes,no,no"):
        refused = nsktr("fit", tmp_path, "--labels", leaves.table, "--target", "Mass", *three.split(), code=1)
        assert "a sample has 2 modes" in refused.stderr


def test_a_data_sets_own_arrays_are_used(nsktr, calls, leaves, tmp_path):
    arrays = {"X": leaves.X, "y": leaves.y, "groups": leaves.site, "sample_weight": leaves.site + 1.0}
    arrays["covariates"] = leaves.y[::-1, None]
    np.savez(tmp_path / "data.npz", **arrays)
    nsktr("fit", tmp_path / "data.npz", code=1)
    for given, stored in zip(calls[0][1:], arrays.values(), strict=True):
        np.testing.assert_array_equal(given, stored)


def test_a_matlab_73_data_set_stays_on_disk(nsktr, calls, leaves, tmp_path):
    with h5py.File(tmp_path / "data.mat", "w", userblock_size=512) as file:
        for name, values in {"X": leaves.X * 1.0, "y": leaves.y[:, None]}.items():
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(tmp_path / "data.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    nsktr("fit", tmp_path / "data.mat", code=1)
    X = as_samples(calls[0][1])
    assert not isinstance(X, np.ndarray)
    np.testing.assert_array_equal(X[5:9], leaves.X[5:9])


@pytest.mark.parametrize(
    ("y", "task"),
    [
        (["a", "b", "c"], "classification"),
        ([True, False], "classification"),
        ([-1.0, 1.0], "classification"),
        ([2, 3, 6, 11] * 10, "classification"),
        (list(range(1, 17)) * 10, "classification"),
        (list(range(14, 30)) * 10, "regression"),
        ([0, 0.5, 1] * 20, "regression"),
        ([4004, 6753, 5120, 4890], "regression"),
        ([3] * 20, "regression"),
    ],
)
def test_the_task_is_guessed(y, task):
    assert guess_task(np.array(y))[0] == task


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--target"),
        ("--target Weight", "Weight"),
        ("--target Mass --rank 0", "at least 1"),
        ("--target Mass --rank 2,2,2", "--model tucker"),
        ("--target Mass --penalty tv,tv", "2 values, but a sample has 3 modes"),
        ("--target Mass --penalty lassoo", "lassoo"),
        ("--target Mass --penalty l1=-1", "not negative"),
        ("--target Mass --penalty l2=1", "l1, tv, ridge, smooth"),
        ("--target Mass --nonneg-modes yes,no", "3 modes"),
        ("--target Mass --resample 25", "--resample must be"),
        ("--target Mass --memory lots", "not a size"),
        ("--target Mass --folds 0", "Tuning needs folds"),
        ("--target Mass --loss huber --task classification", "--loss means regression"),
        ("--target Mass --loss huber --quantile 0.2", "quantile loss"),
        ("--target Site --task regression", "--task classification"),
        ("--one-hot A,B --loss huber", "holds text"),
        ("--target Mass --target Site", "one target"),
        ("--target Mass --out no/such/folder/model.npz", "does not exist"),
    ],
)
def test_mistakes_are_named_before_fitting(fit_leaves, calls, options, cause):
    result = fit_leaves(options, code=(1, 2))
    assert cause in result.stderr.splitlines()[-1]
    assert result.stdout == "" and not calls


@pytest.mark.parametrize("link", [None, "symlink_to", "hardlink_to"])
@pytest.mark.parametrize("name", ["train.csv", "images/00003.img", "images/00003.hdr"])
def test_no_input_is_overwritten(fit_leaves, calls, leaves, tmp_path, name, link):
    out = leaves.table.parent / name
    if link:
        getattr(tmp_path / "model.npz", link)(out)
        out = tmp_path / "model.npz"
    assert "would overwrite the input" in fit_leaves("--target Mass --out", out).stderr
    assert not calls


def test_a_model_among_the_cubes_is_no_cube(nsktr, calls, leaves, planted, tmp_path):
    folder = shutil.copytree(leaves.folder, tmp_path / "images")
    nk.save(planted(), model := folder / "model.npz")
    result = nsktr("fit", folder, "--labels", leaves.table, "--target", "Mass", "--out", model, code=1)
    assert len(calls) == 1 and "left out" not in result.stderr


@pytest.mark.parametrize(
    ("error", "code", "last_line"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (MemoryError(), 1, "Error: Out of memory."),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 9 TB"), 1, "Error: Out of memory."),
        (OSError(errno.ENOSPC, "No space left", "x.npz"), 1, "Error: x.npz: No space left."),
        (ValueError("Two\nlines \x1b[2J"), 1, r"Error: Two lines \x1b[2J"),
        (BrokenPipeError(errno.EPIPE, "Broken pipe"), 1, "Warning: Raise --max-sweeps."),
    ],
)
def test_failures_and_warnings_take_one_line(fit_leaves, monkeypatch, error, code, last_line):
    def fit(*_, **__):
        warnings.warn("Raise max_sweeps.", stacklevel=1)
        raise error

    monkeypatch.setattr(TensorEstimator, "fit", fit)
    lines = fit_leaves("--target Mass", code=code).stderr.splitlines()
    assert lines[-1].startswith(last_line) and "Warning: Raise --max-sweeps." in lines


@pytest.mark.parametrize("command", main.list_commands(None))
def test_help_has_an_example(nsktr, command):
    assert f"nsktr {command}" in nsktr(command, "--help").stdout.partition("Example")[2]


def test_the_compilation_cache_goes_where_it_may(monkeypatch, tmp_path):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    keep_compiled_programs()
    assert jax.config.jax_compilation_cache_dir == (expected := str(tmp_path / "nsktr-jax" / "compiled"))

    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    keep_compiled_programs()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", expected)
    keep_compiled_programs()
    assert jax.config.jax_compilation_cache_dir == expected


def test_the_compilation_cache_fills_after_a_late_start_and_is_bounded(monkeypatch, tmp_path):
    for name in ("JAX_COMPILATION_CACHE_DIR", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.jit(lambda x: x + 1)(1.0)
    keep_compiled_programs()
    for power in (3, 4, 5):
        jax.jit(lambda x, power=power: x**power)(1.0)
    sizes = [path.stat().st_size for path in tmp_path.glob("*/compiled/*")]
    keep_compiled_programs(sum(sizes) - 1)
    assert len(sizes) == 3 and len(list(tmp_path.glob("*/compiled/*"))) == 2


@pytest.mark.slow
def test_the_same_command_resumes_after_a_failed_save(nsktr, tmp_path, monkeypatch):
    def fail(*arguments, **named):
        raise OSError(errno.ENOSPC, "No room", "model.npz")

    monkeypatch.chdir(tmp_path)
    X = np.random.default_rng(0).normal(size=(60, 6)).astype("f4")
    np.savez("data.npz", X=X, y=X[:, 0])
    (run := tmp_path / "run").mkdir()
    command = [
        "fit",
        "data.npz",
        "--rank",
        "1",
        "--penalty",
        "ridge=1",
        "--folds",
        "0",
        "--checkpoint",
        "run",
        "--out",
        "run/model.npz",
    ]
    with monkeypatch.context() as patch:
        patch.setattr("nsktr_jax.cli.fit.save", fail)
        assert "model.npz: No room" in nsktr(*command, code=1).stderr
    monkeypatch.setattr("nsktr_jax.solve.running._resident_slice", fail)
    nsktr(*command)
    assert list(run.iterdir()) == [run / "model.npz"]
    assert nk.load(run / "model.npz").score(X, X[:, 0]) > 0.99
