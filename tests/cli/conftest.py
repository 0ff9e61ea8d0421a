from types import SimpleNamespace

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from jax.experimental.compilation_cache import compilation_cache

import nsktr_jax as nk
from nsktr_jax.cli import main


@pytest.fixture(scope="module", autouse=True)
def cache_home(tmp_path_factory):
    """Keeps the command out of the user's cache, and its JAX settings out of other tests."""
    names = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    before = {name: getattr(jax.config, name) for name in names}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(home := tmp_path_factory.mktemp("cache")))
        yield home
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture(scope="session")
def nsktr():
    def run(*arguments, code=0):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code in np.atleast_1d(code), result.output
        return result

    return run


@pytest.fixture(scope="session")
def leaves(tmp_path_factory):
    """A folder of ENVI cubes, and a table of their labels in another order."""
    root, rng = tmp_path_factory.mktemp("leaves"), np.random.default_rng(0)
    (folder := root / "images").mkdir()
    X = rng.integers(900, 1100, (60, 4, 3, 6)).astype("<u2")
    coef = np.einsum("i,j,k->ijk", [0, 1, 1, 0], [1, 1, 1], [0, 1, 2, 1, 0, 0]) / 100
    site = np.arange(60) % 2
    y = np.tensordot(X - 1000.0, coef, 3) + 5 * site + rng.normal(0, 0.1, 60)
    ids = [f"{index:05}" for index in range(60)]
    header = "ENVI\nlines = 4\nsamples = 3\nbands = 6\ndata type = 12\ninterleave = bip\nbyte order = 0\n"
    for name, cube in zip(ids, X, strict=True):
        cube.tofile(folder / f"{name}.img")
        (folder / f"{name}.hdr").write_text(header + "wavelength = {400, 500, 600, 700, 800, 900}\n")
    rows = [
        f"{i},{y[i]},{('east', 'west')[site[i]]},{i // 4},{i % 3 / 2},{i % 3},{site[i]},{1 - site[i]}"
        for i in rng.permutation(60)
    ]
    (table := root / "train.csv").write_text("\n".join(["ImageId,Mass,Site,Plot,Dose,Code,A,B", *rows]))
    return SimpleNamespace(folder=folder, table=table, X=X, y=y, site=site, ids=ids)


@pytest.fixture(scope="session")
def planted():
    """Builds an estimator with random factors as if it had been fitted, which needs no compilation."""

    def build(shape=(4, 3, 6), outputs=1, classes=None, rank=2):
        rng = np.random.default_rng(1)
        estimator = nk.KruskalRegressor() if classes is None else nk.KruskalClassifier()
        estimator.models_ = [
            nk.Kruskal(tuple(rng.normal(size=(length, rank)) for length in shape), intercept=np.array(0.5))
            for _ in range(outputs)
        ]
        penalties, history = [nk.Penalty(tv=240.0)] * len(shape), np.array([3.0, 2.0, 1.5])
        estimator.penalty_ = penalties if outputs == 1 else [penalties] * outputs
        estimator.history_ = history if outputs == 1 else [history + output for output in range(outputs)]
        vars(estimator).update(converged_=True, cv_results_={}, cv_decision_=None, metadata_={}, loadings_=None)
        vars(estimator).update(_joint=False, _parts={}, _errors=None, _limits=None, _spreads=None, _nonlinear={})
        vars(estimator).update(
            {"delta_": None, "_widens": False} if classes is None else {"classes_": np.array(classes)}
        )
        return estimator

    return build
