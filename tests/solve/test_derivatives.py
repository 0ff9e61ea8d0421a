import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from jax.flatten_util import ravel_pytree

import nsktr_jax as nk
from problems import Curvature, planted


def validation_loss(shape, count, loss, rank=2):
    """A function of everything that has a derivative, and a point to take it at."""
    X, y, _ = planted(shape, count + 40, noise=0.2, dtype=float)
    y = np.sign(y) if loss == "logistic" else y
    rng = np.random.default_rng(1)
    scale = 0.1 if loss == "logistic" else 1.0
    point = {
        "weights": scale * rng.uniform(0.5, 2, (len(shape), 4)),
        "rows": rng.uniform(0.5, 1.5, shape[0]),
        "X": X[:count],
        "y": y[:count],
        "sample_weight": rng.uniform(0.5, 1.5, count),
    }

    def function(point, nonneg, start=None):
        weights = [list(row) for row in point["weights"]]
        weights[0][0] *= point["rows"]
        penalty = [nk.Penalty(*row, nonneg=nonneg) for row in weights]
        options = {"loss": loss, "sample_weight": point["sample_weight"], "max_sweeps": 3000}
        tol = 1e-11 if point["X"].dtype == np.float64 else None
        fit = nk.fit(point["X"], point["y"], rank, penalty, init=start, tol=tol, **options)
        return jnp.mean((fit.model(X[count:]) - y[count:]) ** 2), fit

    return function, point


def positive_start(shape):
    return nk.Kruskal([np.random.default_rng(2).uniform(0.2, 1, (length, 2)) for length in shape])


def check_against_differences(value_and_grad, point, step=1e-5):
    (_, fit), gradient = value_and_grad(point, None)
    assert fit.converged
    rng = np.random.default_rng(3)
    for name, value in point.items():
        direction = rng.standard_normal(value.shape) * (value != 0)
        ahead, behind = (value_and_grad(point | {name: value + h * direction}, fit)[0][0] for h in (step, -step))
        slope = np.vdot(gradient[name], direction)
        assert slope != 0 and slope == pytest.approx(float(ahead - behind) / (2 * step), rel=1e-3), name
    return gradient


CASES = [
    pytest.param((10, 8), 30, "squared", True, marks=pytest.mark.slow),
    pytest.param((10, 8), 60, "logistic", False, marks=pytest.mark.slow),
    pytest.param((6, 5, 4), 60, "squared", False, marks=pytest.mark.slow),
    ((6, 5, 4), 26, "logistic", True),
]


@pytest.mark.parametrize(("shape", "count", "loss", "nonneg"), CASES)
def test_gradients_equal_central_differences(shape, count, loss, nonneg, float64):
    function, point = validation_loss(shape, count, loss)
    compiled = jax.jit(jax.value_and_grad(lambda point, start: function(point, nonneg, start), has_aux=True))
    first = compiled(point, positive_start(shape))[0][1].model
    gradient = check_against_differences(lambda point, fit: compiled(point, fit.model if fit else first), point)
    if shape != CASES[0][0] or loss != "squared":
        return

    # With a mode in the unit ball, and with a ridge alone, under which rotations are free.
    for used in ([[1, 1, 1, 1], [0, 0, 0, 0]], [[0, 0, 1, 0], [0, 0, 1, 0]]):
        sparse = point | {"weights": point["weights"] * used}
        assert np.isfinite(ravel_pytree(compiled(sparse, first)[1])[0]).all()
    ball = point | {"weights": point["weights"] * [[1], [0]]}
    check_against_differences(lambda point, fit: compiled(point, fit.model if fit else first), ball)
    for weights in (0 * point["weights"], 1e4 * point["weights"]):
        assert np.isfinite(ravel_pytree(compiled(point | {"weights": weights}, first)[1])[0]).all()

    with jax.enable_x64(False):
        narrow = jax.tree.map(np.float32, (point, first))
        single = jax.jit(jax.grad(lambda point, start: function(point, nonneg, start)[0]))(*narrow)
    for name, exact in gradient.items():
        assert np.vdot(single[name], exact) / np.linalg.norm(single[name]) / np.linalg.norm(exact) > 0.99


@pytest.mark.slow
def test_free_rotations_and_covariates_in_forward_mode_under_vmap(float64):
    X, y, _ = planted(count=60, dtype=float)
    extra = np.random.default_rng(0).standard_normal((60, 2))

    def summary(ridge):
        fit = nk.fit(X, y, 2, nk.Penalty(ridge=ridge), covariates=extra + ridge * extra[::-1], tol=1e-11, starts=1)
        return jnp.array([fit.model.coef[4, 4], fit.model.intercept, fit.model.covariate_coef[0], fit.objective])

    ridges = jnp.array([2 - 1e-5, 2, 2 + 1e-5])
    values, slopes = jax.jit(jax.vmap(lambda ridge: jax.jvp(summary, (ridge,), (1.0,))))(ridges)
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-3)


def test_block_gradients_equal_central_differences(float64):
    X, y, _ = planted((6, 2), 40, dtype=float)
    point = {"A": X.reshape(40, -1), "y": y, "weights": np.array([3.0, 2, 1, 1])}

    def function(point):
        block = nk.solve_block(point["A"], point["y"], nk.Penalty(*point["weights"], nonneg=True), 2, tol=1e-11)
        return jnp.sum(block.x * jnp.arange(12.0).reshape(6, 2)), block

    compiled = jax.jit(jax.value_and_grad(function, has_aux=True))
    check_against_differences(lambda point, _: compiled(point), point)


def test_the_quantile_loss_says_that_it_has_no_derivative():
    X, y, _ = planted((6,), 40, rank=1)
    with pytest.raises(NotImplementedError, match="quantile"):
        jax.eval_shape(jax.grad(lambda l1: nk.solve_block(X, y, nk.Penalty(l1), loss="quantile").x.sum()), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "penalties"),
    [
        ((2, 2), lambda weight: [nk.Penalty(ridge=weight, smooth=1.0), nk.Penalty(ridge=1.0)]),
        (1, lambda weight: nk.Penalty(ridge=1.0, terms=Curvature(weight))),
        (2, lambda weight: [nk.Penalty(l1=weight, tv=weight), None]),
    ],
    ids=["Tucker", "an operator on each mode", "unit ball"],
)
def test_reverse_mode_over_reverse_mode_equals_differences(rank, penalties, float64):
    X, y, _ = planted((7, 6), 60, noise=0.3, dtype=float)
    probe = np.random.default_rng(0).standard_normal((7, 6))

    def summary(weight):
        return (nk.fit(X, y, rank, penalties(weight), tol=1e-12, max_sweeps=3000, starts=1).model.coef * probe).sum()

    def slope_and_value(weight):
        return jax.value_and_grad(summary)(weight)[::-1]

    @jax.jit
    def derivatives(weight):
        (first, value), second = jax.value_and_grad(slope_and_value, has_aux=True)(weight)
        return jnp.stack([value, first, second])

    differences = (derivatives(5 + 1e-3) - derivatives(5 - 1e-3)) / 2e-3
    np.testing.assert_allclose(derivatives(5.0)[1:], differences[:2], rtol=2e-3)


def primitives(jaxpr):
    return sum(1 + sum(map(primitives, jaxprs_in_params(equation.params))) for equation in jaxpr.eqns)


def test_a_gradient_adds_few_primitives_to_a_fit():
    """Compiling takes about as long for each."""
    X, y, _ = planted((5, 6, 20), 100)

    def summary(weights):
        return nk.fit(X, y, 2, nk.Penalty(*weights)).model.coef.sum()

    fit, gradient = (jax.make_jaxpr(function)(jnp.ones(2)).jaxpr for function in (summary, jax.grad(summary)))
    assert primitives(gradient) - primitives(fit) < 2400
