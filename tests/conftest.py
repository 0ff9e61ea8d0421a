import gc
import os

import jax
import pytest
from hypothesis import settings

from nsktr_jax.estimators.runtime.compilation import make_room_for_programs

# Each core has a worker, which would wait while the other workers' idle threads spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Tracing makes many short-lived objects, and each full collection walks all of JAX's caches.
gc.set_threshold(200_000, 20, 100)

# A library must work under whichever rules its user has chosen.
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# Naming each operation's Python stack takes a fifth of the time to lower a program.
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session", autouse=True)
def shared_compilations(tmp_path_factory):
    """Compiling is most of the tests' time, so workers and subprocesses share one temporary cache."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    folder = os.environ.get("NSKTR_TEST_CACHE", folder)
    os.environ.update(JAX_COMPILATION_CACHE_DIR=folder, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.1")
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """An estimator does this by itself, but many tests only call the functional API."""
    make_room_for_programs()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def small_pines(monkeypatch):
    """Three classes of Indian Pines, on a ninth of its pixels and a tenth of its bands."""
    from tensorly import datasets

    scene = datasets.load_indian_pines()
    truth = scene.ticks[0][::3, ::3]
    scene.update(tensor=scene.tensor[::3, ::3, ::10], ticks=[truth * ((truth == 2) | (truth == 11) | (truth == 14))])
    monkeypatch.setattr(datasets, "load_indian_pines", lambda: scene)


@pytest.fixture
def withheld(monkeypatch):
    """The bootstrap's summaries of the coefficients, whose intervals users cannot read under learned priors."""
    from nsktr_jax.estimators.uncertainty import summaries

    made, summarise = [], summaries.of_coefficients

    def record(*args, **options):
        made.append(summarise(*args, **options))
        return made[-1]

    monkeypatch.setattr(summaries, "of_coefficients", record)
    return made
