"""What the solver's program is made of: the copies of ADMM, the Newton model that they are given, and the padding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import nsktr_jax as nk
from nsktr_jax.solve import admm, padding
from nsktr_jax.solve.band import band_root
from nsktr_jax.solve.block import Block
from nsktr_jax.solve.loss_model import loss_model
from nsktr_jax.solve.losses import Response, make_loss
from nsktr_jax.solve.penalty import terms_of
from nsktr_jax.tensor.precision import precise
from problems import error, planted

FUSED = nk.Penalty(l1=0.5, tv=1.0, nonneg=True)


def copies_of(name, jaxpr):
    """How often a jitted function of this name is called, at any depth."""
    calls = sum(equation.params.get("name") == name for equation in jaxpr.eqns)
    inner = (part for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params))
    return calls + sum(copies_of(name, part) for part in inner)


@pytest.mark.parametrize(
    ("shape", "outputs", "copies"),
    [
        ((7,), (), 1),
        ((9, 8, 7, 3, 2), (), 1),
        ((3, 3, 200), (), 2),
        ((5, 50, 120, 300, 4, 2), (), 2),
        ((3, 30, 200), (4,), 2),
    ],
)
def test_a_program_holds_at_most_two_copies_of_admm(shape, outputs, copies, monkeypatch):
    iterate = admm.iterate

    def marked(splits, ball, update, *rest):
        def copy_of_admm():
            return iterate(splits, ball, update, *rest)

        return jax.jit(copy_of_admm)()

    monkeypatch.setattr(admm, "iterate", marked)
    # No other test has this many samples, so no trace without the mark is reused.
    X, y = (jax.ShapeDtypeStruct((17, *axes), np.float32) for axes in (shape, outputs))
    program = jax.make_jaxpr(lambda X, y: nk.fit(X, y, 2, FUSED).objective)(X, y)
    assert copies_of("copy_of_admm", program.jaxpr) == copies


@pytest.mark.parametrize("name", ["squared", "logistic"])
@precise
def test_admms_model_of_the_loss_is_that_of_jax_hessian(name, float64):
    rng = np.random.default_rng(0)
    weights, columns = rng.uniform(0, 2, 40), np.c_[np.ones(40), rng.standard_normal(40)]
    design = rng.standard_normal((40, 6))
    # A block's design has the unpenalised columns taken out.
    design -= columns @ np.linalg.solve(
        columns.T @ (weights[:, None] * columns), columns.T @ (weights[:, None] * design)
    )
    response = Response(jnp.asarray(rng.choice([-1.0, 1.0], 40)), weights, make_loss(name, float, 0.7))
    both, point = np.c_[design, columns], jnp.asarray(rng.standard_normal(8) / 2)

    def total(point):
        return response.total(both @ point)

    hessian, gradient = jax.hessian(total)(point), jax.grad(total)(point)
    slopes = np.linalg.solve(hessian[6:, 6:], hessian[6:, :6])

    block = Block(jnp.asarray(design), columns, response, terms_of(FUSED, 6, float), 1.0, False)
    model = loss_model(block, response.step_curvature(both @ point))
    root, force = model.root(block.design, systems=1), response.gradient(both @ point)
    np.testing.assert_allclose(root.T @ root, hessian[:6, :6] - hessian[:6, 6:] @ slopes, atol=1e-9)
    np.testing.assert_allclose(
        model.gradient(force, point[None, :6])[0], gradient[:6] - gradient[6:] @ slopes, atol=1e-9
    )


@pytest.mark.parametrize("length", [2, 3, 16, 17, 100])
def test_the_bands_root_is_its_cholesky_factor(length):
    rng = np.random.default_rng(length)
    on_values, on_differences = (10 ** rng.uniform(-4, 4, (2, count)) for count in (length, length - 1))
    found = band_root(on_values.astype("f4"), on_differences.astype("f4"))
    differences = np.diff(np.eye(length), axis=0)
    for row in range(2):
        band = np.diag(on_values[row]) + differences.T @ (on_differences[row, :, None] * differences)
        wanted = np.linalg.cholesky(band)
        np.testing.assert_allclose(found.diagonal[row], np.diag(wanted), rtol=1e-5)
        np.testing.assert_allclose(found.below[row, :-1], np.diag(wanted, -1), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "outputs", "penalty"),
    [
        (2, 1, FUSED),
        (2, 3, nk.Penalty(l1=0.5, smooth=2.0, terms=nk.Group(1.0))),
        ((2, 2, 2), 1, nk.Penalty(tv=1.0, ridge=1.0)),
    ],
)
def test_padding_changes_no_fit(rank, outputs, penalty, float64, monkeypatch):
    X, y, _ = planted((9, 4, 6), 150, dtype=float)
    y = y if outputs == 1 else np.outer(y, [1, -0.5, 2]) + X[:, 0, 0, :3]

    def fitted():
        jax.clear_caches()
        return nk.fit(X, y, rank, penalty, starts=1, tol=1e-8, max_sweeps=2000)

    padded = fitted()
    monkeypatch.setattr(padding, "alike", lambda model, terms: [(block,) for block in range(len(terms))])
    apart = fitted()
    assert padded.converged and apart.converged
    assert padded.objective == pytest.approx(float(apart.objective), rel=1e-7)
    assert error(padded.model.coef, apart.model.coef) < 1e-4
