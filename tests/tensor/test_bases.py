import numpy as np
import pytest
import tensorly

import nsktr_jax as nk
from nsktr_jax.estimators.runtime.placing import chosen_devices, place
from nsktr_jax.tensor.basis import Basis, leading_directions
from nsktr_jax.tensor.compiling import quick_jit
from nsktr_jax.tensor.decomposition import dense, exact_model, heaviest_first
from nsktr_jax.tensor.outputs import joint_shape, output_models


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


@pytest.mark.parametrize("shape", [(4,), (1, 3), (5, 2), (2, 5, 3), (3, 2, 1, 4)])
def test_outer_products_rebuild_any_tensor(shape):
    tensor = np.random.default_rng(0).standard_normal(shape).astype("f4")
    model = quick_jit(lambda tensor: heaviest_first(exact_model(tensor)))(tensor)
    np.testing.assert_allclose(dense(model), tensor, atol=1e-5)
    norms = np.linalg.norm(model.factors[0], axis=0)
    assert len(norms) == tensor.size // max(shape) and (np.diff(norms) <= 1e-6).all()


def test_weak_directions_stay_orthogonal_in_float32():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((length, 30)))[0] for length in (30, 200))
    rows = (left * np.geomspace(1, 3e-5, 30) @ right.T).astype("f4")
    vectors = np.asarray(quick_jit(leading_directions, "most")(rows, most=30)[1], float)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(30), atol=0.02)
    np.testing.assert_allclose(np.linalg.norm(vectors.T @ right, axis=0), 1, atol=0.02)
