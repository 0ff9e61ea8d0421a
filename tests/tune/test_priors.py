import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Ridge

import nsktr_jax as nk
from nsktr_jax.solve.terms import KINDS
from nsktr_jax.tensor.compiling import quick_jit
from nsktr_jax.tensor.design import Resident
from nsktr_jax.tensor.devices import on_host
from nsktr_jax.tensor.precision import precise
from nsktr_jax.tune import sketch
from nsktr_jax.tune.priors import choice, screening
from nsktr_jax.tune.priors.coordinates import basis_of
from problems import error, spectra


def folds_with_a_gap(count):
    """The last tenth of the samples is in no fold."""
    turn = np.where(np.arange(count) < 0.9 * count, np.arange(count) % 3, -1)
    test = turn == np.arange(3)[:, None]
    return (~test & (turn >= 0)).astype("f4"), test.astype("f4")


@pytest.mark.parametrize(("count", "width"), [(24, 60), (90, 12)])
@precise
def test_held_out_errors_are_those_of_refitting_also_where_float32_loses_a_gram_matrix(count, width):
    rng = np.random.default_rng(0)
    sizes, turn = np.geomspace(1, 1e-4, width), np.linalg.qr(rng.standard_normal((width, width)))[0]
    latent, extra = rng.standard_normal((count, width)), rng.standard_normal((count, 1))
    X, Y = ((latent * sizes) @ turn).astype("f4"), (latent[:, -2:] + latent[:, :2] + extra).astype("f4")
    (train, test), columns = folds_with_a_gap(count), np.c_[np.ones(count), extra].astype("f4")
    trial, strengths = choice.trial_of(Y.T, np.ones(count, "f4"), columns, train, test), np.float32([3e-6, 1e-3, 1])
    found = choice.ridge_errors(X, trial, strengths) * abs(Y).max() ** 2
    for errors, strength in zip(found, strengths, strict=True):
        wanted = np.zeros(count)
        for seen, held in zip(train > 0, test > 0, strict=True):
            # A covariate that is scaled up is as good as unpenalised.
            both = np.c_[X.astype(float), 1e6 * extra]
            ridge = Ridge(strength * seen.mean(), solver="svd").fit(both[seen], Y[seen])
            wanted[held] = ((ridge.predict(both[held]) - Y[held]) ** 2).sum(1)
        assert error(errors, wanted) < (0.1 if strength < 1e-5 else 0.01)


@precise
def test_rounding_does_not_move_the_errors_of_the_weakest_ridge_on_few_samples():
    X, y, _ = spectra(42, (3, 20))
    flat = (X - X.mean(0)).reshape(42, -1) / (X.std(0).mean() * 60**0.5)
    trial = choice.trial_of(y.astype("f4"), np.ones(42, "f4"), np.ones((42, 1), "f4"), *folds_with_a_gap(42))
    total = jax.jit(lambda flat: choice.ridge_errors(flat, trial, np.float32([1e-7])).sum())
    totals = [total(flat * jitter) for jitter in 1 + 1e-7 * np.random.default_rng(0).standard_normal((6, 42, 60), "f4")]
    assert np.ptp(totals) < 1e-3 * np.mean(totals)


@precise
def test_forward_selection_takes_the_best_atom_at_each_step():
    rng = np.random.default_rng(0)
    atoms, train = rng.standard_normal((40, 9)).cumsum(1).astype("f4"), (np.arange(40) < 30).astype("f4")
    y, axes, kept = (
        (atoms[:, 2] - atoms[:, 6] + rng.standard_normal(40)).astype("f4"),
        np.full((1, 40), 30**-0.5, "f4"),
        [],
    )

    def errors(columns):
        design = np.c_[np.ones(40), atoms[:, columns]]
        return (design @ np.linalg.lstsq(design[:30], y[:30])[0] - y) ** 2

    for found in screening.selection_errors(jnp.asarray(atoms), y, train, axes, 4):
        kept.append(min(range(9), key=lambda atom: errors([*kept, atom])[:30].sum()))
        np.testing.assert_allclose(found, errors(kept), atol=1e-3)


@pytest.mark.parametrize("kinds", [(0, 1), (8, 2), (4, 6)])
def test_a_ridge_in_the_basis_is_the_prior(kinds):
    X, used = spectra(64, (5, 70))[0], np.ones(64, "f4")
    survey = sketch.surveyed(Resident(X), used, shape=(5, 70))
    small = sketch.sketched(Resident(X), survey, np.arange(64), used, shape=(5, 70), intercept=True)
    basis, norm, samples = on_host(quick_jit(basis_of, "shape")(small, np.int32(kinds), used, shape=(5, 48)))
    assert error(samples, np.asarray(basis.project(Resident(X), survey.mean))) < 0.02
    basis = basis._replace(matrices=(basis.matrices[0], basis.matrices[1] * norm))
    for matrix, mode, kind in zip(basis.matrices, small.modes, kinds, strict=True):
        turned = sketch.prior_of(on_host(mode.priors), kind).operator(matrix.T.astype(float))
        np.testing.assert_allclose(turned @ turned.T, np.eye(len(turned)), atol=0.02)


@pytest.mark.slow
def test_every_prior_combines_with_l1_tv_and_a_constraint(float64):
    X, y, _ = spectra(80, (20,))
    A = (X - X.mean(0)).astype(float)
    for kind in range(len(KINDS)):
        prior = sketch.prior_of(on_host(sketch.possible_priors(A)), kind)
        inner = np.eye(20) + prior.basis * (prior.gains - 1) @ prior.basis.T
        precision, x = np.linalg.inv(inner * np.outer(prior.scale, prior.scale)), cp.Variable(20)
        total = cp.sum_squares(A @ x - y) / 2 + cp.sum_squares(np.linalg.cholesky(precision).T @ x) / 2
        optimum = cp.Problem(cp.Minimize(total + 0.1 * cp.norm1(x) + 0.2 * cp.tv(x)), [x >= 0]).solve(cp.CLARABEL)
        found = nk.solve_block(A, y, nk.Penalty(l1=0.1, tv=0.2, nonneg=True, terms=prior))
        assert found.converged and found.objective == pytest.approx(optimum, rel=1e-6), prior.description


@pytest.mark.parametrize("shape", [(300,), (10, 8), (3, 40, 5)])
@pytest.mark.parametrize("count", [20, 600])
def test_independent_entries_are_told_from_correlated_ones(shape, count):
    X = np.random.default_rng(0).standard_normal((count, *shape))
    for samples, white in ((X, True), (X.cumsum(-1), False)):
        assert sketch.surveyed(Resident(samples.astype("f4")), np.ones(count, "f4"), shape=shape).is_white == white
