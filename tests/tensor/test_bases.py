import numpy as np
import pytest
import tensorly
from hypothesis import given
from hypothesis import strategies as st

import nsktr_jax as nk
from nsktr_jax.estimators.runtime.placing import chosen_devices, place
from nsktr_jax.tensor.basis import Basis, leading_directions
from nsktr_jax.tensor.compiling import quick_jit
from nsktr_jax.tensor.decomposition import Frame, dense, outer_products
from nsktr_jax.tensor.outputs import joined, joint_shape, output_models
from problems import outer_sum

SHAPES = st.lists(st.integers(1, 5), min_size=1, max_size=4)


def random_basis(shape, rng):
    return Basis(tuple(rng.standard_normal((length + 2, length)).astype("f4") for length in shape))


@pytest.mark.parametrize("memory", [None, 2_000])
@pytest.mark.parametrize("shape", [(3,), (4, 2), (2, 5, 3)])
def test_a_lifted_model_predicts_what_the_small_one_does_from_the_projection(shape, memory):
    rng = np.random.default_rng(0)
    basis, X = random_basis(shape, rng), rng.standard_normal((40, *np.add(shape, 2))).astype("f4")
    Z = np.asarray(basis.project(place(X, None, np.float32, memory, chosen_devices(None))[0], X[0]))[:40]
    wanted = tensorly.tenalg.multi_mode_dot(X - X[0], basis.matrices, range(1, X.ndim), transpose=True)
    np.testing.assert_allclose(Z, wanted, atol=1e-4)
    small = nk.Kruskal([rng.standard_normal((length, 2)) for length in joint_shape(shape, 3, len(shape) - 1)])
    for lifted, model in zip(output_models(basis.lift(small), X.shape[1:]), output_models(small, shape), strict=True):
        np.testing.assert_allclose(
            np.tensordot(X - X[0], dense(lifted), len(shape)), np.tensordot(Z, dense(model), len(shape)), atol=1e-3
        )


@given(SHAPES)
def test_outer_products_rebuild_any_tensor(lengths):
    tensor = np.random.default_rng(0).standard_normal(sorted(lengths))
    factors = outer_products(tensor)
    np.testing.assert_allclose(outer_sum(factors), tensor, atol=1e-9)
    assert factors[0].shape[1] <= tensor.size // max(lengths)


@given(SHAPES, st.integers(1, 3))
def test_tensors_from_two_bases_add_up(shape, outputs):
    rng = np.random.default_rng(0)
    bases, tensors = [random_basis(shape, rng) for _ in range(2)], rng.standard_normal((2, outputs, *shape))
    frame = Frame(bases)
    total = frame.model(frame.total([joined(stack, 0) for stack in tensors]))
    modes = range(1, len(shape) + 1)
    wanted = sum(
        tensorly.tenalg.multi_mode_dot(stack, basis.matrices, modes)
        for stack, basis in zip(tensors, bases, strict=True)
    )
    np.testing.assert_allclose([dense(model) for model in output_models(total, wanted.shape[1:])], wanted, atol=1e-6)


def test_weak_directions_stay_orthogonal_in_float32():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((length, 30)))[0] for length in (30, 200))
    rows = (left * np.geomspace(1, 3e-5, 30) @ right.T).astype("f4")
    vectors = np.asarray(quick_jit(leading_directions, "most")(rows, most=30)[1], float)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(30), atol=0.02)
    np.testing.assert_allclose(np.linalg.norm(vectors.T @ right, axis=0), 1, atol=0.02)
