import chex
import jax
import numpy as np
import pytest
import tensorly

import nsktr_jax as nk
from nsktr_jax.solve.balance import balanced
from nsktr_jax.solve.penalty import block_terms
from nsktr_jax.solve.sweep import penalty_value
from nsktr_jax.tensor.design import Designs, Resident
from nsktr_jax.tensor.precision import precise


def random_model(shape, tucker, rng):
    ranks = [2 + mode % 2 if tucker else 2 for mode in range(len(shape))]
    factors = [rng.standard_normal(size, np.float32) for size in zip(shape, ranks, strict=True)]
    if tucker:
        core = rng.standard_normal(ranks, np.float32)
        return nk.Tucker(factors, core), tensorly.tucker_to_tensor((core, factors))
    return nk.Kruskal(factors), tensorly.cp_to_tensor((np.ones(2), factors))


@pytest.mark.parametrize("tucker", [False, True])
@pytest.mark.parametrize("shape", [(5,), (130, 3), (4, 1, 6), (8, 8, 50), (9, 2, 3), (3, 4, 2, 5)])
def test_every_design_reproduces_the_inner_product(shape, tucker):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((7, *shape), np.float32)
    models, coefs = zip(*(random_model(shape, tucker, rng) for _ in range(2)), strict=True)
    lanes = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    wanted = X.reshape(7, -1) @ np.reshape(coefs, (2, -1)).T

    @jax.jit
    def all_designs(X, lanes):
        designs = Designs(Resident(X), lanes.shape)
        return [designs(lanes, index) for index in range(len(lanes._blocks))]

    for design, block in zip(all_designs(X, lanes), lanes._blocks, strict=True):
        chex.assert_shape(design, (7, 2, block.shape[2], block.shape[1]))
        np.testing.assert_allclose(np.einsum("nlri,lir->nl", design, block), wanted, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(jax.jit(lambda model: model(X))(models[0]), wanted[:, 0], rtol=1e-3, atol=1e-3)


def test_a_sweep_makes_two_passes_for_any_number_of_modes():
    passes = []

    class Counting(Resident):
        def map(self, function, *args, axis=0):
            passes.append(function)
            return super().map(function, *args)

    lanes = nk.Kruskal([np.ones((1, 3, 2), np.float32)] * 5, np.zeros(1))
    designs = Designs(Counting(np.ones((4, *[3] * 5), np.float32)), lanes.shape)
    for mode in range(5):
        designs(lanes, mode)
    assert len(passes) == 2


@pytest.mark.slow
def test_a_whole_fit_needs_less_than_half_the_memory_of_X():
    X = jax.ShapeDtypeStruct((954, 24, 176, 102), np.float32)
    fit = jax.jit(lambda X: nk.fit(X, np.ones(954), 5, nk.Penalty(l1=1, tv=1, nonneg=True)).model)
    assert fit.lower(X).compile().memory_analysis().temp_size_in_bytes < X.size * 4 / 2


@pytest.mark.parametrize("tucker", [False, True])
def test_balancing_keeps_the_model_and_finds_the_cheapest_scale(tucker):
    rng = np.random.default_rng(0)
    balance, value = jax.jit(precise(balanced)), precise(penalty_value)
    for _ in range(10):
        model, coef = random_model((6, 5, 4), tucker, rng)
        penalties = [nk.Penalty(*10 ** rng.uniform(-2, 2, 4)) for _ in range(3)]
        terms = block_terms(penalties, (6, 5, 4), (2, 3, 2) if tucker else 2, np.float32)
        best = balance(model, terms)
        np.testing.assert_allclose(best.coef, coef, rtol=1e-3, atol=1e-4)
        assert value(best, terms) < value(model, terms)
        for scale in () if tucker else (0.97, 1.03):
            moved = nk.Kruskal([best.factors[0] * scale, best.factors[1], best.factors[2] / scale])
            assert value(moved, terms) > value(best, terms)


@pytest.mark.parametrize("shape", [(5,), (64, 3), (4, 1, 6), (8, 8, 50), (3, 4, 2, 5)])
def test_mttkrp_equals_tensorlys(shape):
    rng = np.random.default_rng(0)
    X, (model, _) = rng.standard_normal((3, *shape), np.float32), random_model(shape, False, rng)
    for mode in range(-1, len(shape)):
        found = nk.mttkrp(X, model.factors, mode)
        for sample, row in zip(X, found, strict=True):
            if len(shape) == 1:
                wanted = np.stack([sample, sample], 1)
            else:
                wanted = tensorly.tenalg.unfolding_dot_khatri_rao(sample, (None, model.factors), mode % len(shape))
            np.testing.assert_allclose(row, wanted, rtol=1e-3, atol=1e-3)
    with pytest.raises(ValueError, match="mode must be"):
        nk.mttkrp(X, model.factors, len(shape))
    with pytest.raises(ValueError, match="must have shape"):
        nk.mttkrp(X[..., 1:], model.factors, 0)
