import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nsktr_jax as nk
from nsktr_jax.solve import running
from nsktr_jax.tensor import lapack
from nsktr_jax.tune.priors import route
from problems import spectra

RANDOM = np.random.default_rng(0)
LOWER = jnp.tril(RANDOM.uniform(0.5, 1, (3, 4, 4)).astype("f4"))
SIDES = jnp.asarray(RANDOM.standard_normal((2, 4)), "f4")


def stacked_calls(program, *arguments):
    """The LAPACK routines that are given a stack of matrices, which can hang jaxlib 0.10."""
    calls = re.findall(r'@(lapack_\w+)\(.*num_batch_dims = "(\d+)"', jax.jit(program).lower(*arguments).as_text())
    assert calls
    return {name for name, axes in calls if axes != "0"}


@pytest.mark.parametrize("matrices_outside", [False, True])
def test_nested_maps_and_their_gradients_are_those_of_jax(matrices_outside):
    def total(module, lower):
        def solve(triangle, side):
            return module.triangular_solve(module.cholesky(triangle @ triangle.T), side, left_side=True, lower=True)

        inner, outer = [(0, None), (None, 0)][:: -1 if matrices_outside else 1]
        return (jax.vmap(jax.vmap(solve, inner), outer)(lower, SIDES) ** 2).sum()

    assert stacked_calls(lambda lower: total(jax.lax.linalg, lower), LOWER)
    assert not stacked_calls(lambda lower: total(lapack, lower), LOWER)
    found, wanted = (jax.value_and_grad(total, 1)(module, LOWER) for module in (lapack, jax.lax.linalg))
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, atol=1e-3, rtol=1e-3), found, wanted)


def test_a_batch_of_learned_fits_gives_lapack_one_matrix_at_a_time():
    X, y, _ = spectra(40, (3, 50))
    fits = jax.vmap(lambda X: nk.fit_cv(X, y, 2, "learned", jax.random.key(0)).model.coef)
    assert not stacked_calls(fits, np.stack([X, X]))


@pytest.mark.parametrize(
    ("module", "name", "penalty"),
    [(route, "prepare", "learned"), (route, "fit_table", "learned"), (running, "_resident_slice", "tv")],
)
def test_so_do_the_programs_that_run_side_by_side(module, name, penalty, monkeypatch):
    program, (X, y, amounts) = getattr(module, name), spectra(40, (3, 70))

    def stop(*arguments, **static):
        raise InterruptedError(stacked_calls(functools.partial(program, **static), *arguments))

    monkeypatch.setattr(module, name, stop)
    with pytest.raises(InterruptedError, match=r"^set\(\)$"):
        nk.KruskalClassifier(2, penalty).fit(X, amounts[:, :3].argmax(1), covariates=y)
