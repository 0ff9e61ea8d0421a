"""The code that an accelerator takes, run on the CPU and lowered for CUDA."""

import re

import jax
import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.estimators.runtime import placing
from nsktr_jax.solve import running
from nsktr_jax.tensor import platforms
from nsktr_jax.tensor.compiling import Program
from nsktr_jax.tensor.design import Resident
from problems import error, planted, spectra

# Traces are cached by shape, so no other test may use this one.
X, Y, COEF = planted((7, 5, 3), 150)


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(platforms, "_platform", lambda arrays: "gpu")
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arrays, cpu, default: default(*arrays))


@pytest.mark.slow
def test_a_tuned_fit_maps_its_rows_and_sweeps_in_a_while_loop(accelerator, monkeypatch):
    widths, real = set(), running._resident_slice
    monkeypatch.setattr(running, "_resident_slice", lambda *given: widths.add(len(given[2].tol)) or real(*given))
    model = nk.KruskalRegressor(2, "tv").fit(X, Y)
    # Five folds and all the samples at once, and the final fit.
    assert error(model.coef_, COEF) < 0.06 and widths == {6, 1}
    streamed = nk.KruskalRegressor(2, model.penalty_, memory=40_000).fit(np.round(100 * X).astype(np.int16), Y)
    assert error(100 * streamed.coef_, COEF) < 0.1


def custom_calls(program, *args, **static):
    """Those of the program on CUDA, where none may call the host and every product must have full precision."""
    text = program.trace(*args, **static).lower(lowering_platforms=("cuda",)).as_text()
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert all(target.startswith(("cu", "mhlo")) for target in targets), targets
    return targets


@pytest.mark.slow
def test_the_estimators_step_lowers_for_cuda(monkeypatch):
    seen, real = [], running._resident_slice
    monkeypatch.setattr(running, "_resident_slice", lambda *given: seen.append(given) or real(*given))
    nk.KruskalClassifier(2, nk.Penalty(l1=0.1, tv=0.1, ridge=1)).fit(X, Y > 0)
    assert custom_calls(real.nested, *seen[0])


@pytest.mark.slow
@pytest.mark.parametrize("classes", [0, 3])
def test_every_program_of_a_default_fit_lowers_for_cuda(classes, monkeypatch):
    seen, call = {}, Program.__call__

    def noted(program, *args, **static):
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
            seen[program, str(jax.tree.map(np.shape, (args, static)))] = args, static
        return call(program, *args, **static)

    monkeypatch.setattr(Program, "__call__", noted)
    samples, y, amounts = spectra(120, (2, 13))
    y = amounts[:, : 2 * classes : 2].argmax(1) if classes else y
    model = (nk.KruskalClassifier if classes else nk.KruskalRegressor)(nonlinear=bool(classes))
    assert model.fit(samples, y).score(samples, y) > 0.7
    names = {program.__name__ for program, _ in seen}
    assert {"surveyed", "prepare", "fit_table", "choose", "assemble", *["path_of"] * model.nonlinear} <= names
    assert set().union(
        *(custom_calls(program.nested, *args, **static) for (program, _), (args, static) in [*seen.items()])
    )


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["learned", "tv"])
def test_a_batch_of_tuned_fits_lowers_for_cuda(penalty):
    samples, _, amounts = spectra(50, (2, 13))
    program = jax.jit(jax.vmap(lambda X, y: nk.fit_cv(X, y, 2, penalty).model, (None, 1)))
    assert custom_calls(program, samples, amounts.astype("f4"))


@pytest.mark.parametrize(("limit", "resident"), [(10**6, True), (10**5, False)])
def test_samples_stay_on_a_device_that_has_room(limit, resident, monkeypatch):
    monkeypatch.setattr(placing, "_device_memory", lambda devices: limit)
    placed, _ = placing.place(X, None, np.float32, None, jax.devices()[:1])
    assert isinstance(placed, Resident) == resident
