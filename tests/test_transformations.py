"""The functional API under JAX's transformations and on meshes, against the plain call.

A function takes one data set and a scale. A transformation applies it to two data sets that share the scale.
Meshes need two devices, so the cases run in a process of their own.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import nsktr_jax as nk
from problems import planted
from processes import start

SETS = [planted((4, 3), 24, rank=1, seed=seed, dtype=float) for seed in range(2)]
XS, YS = (np.stack([data[part] for data in SETS]) for part in range(2))
SCALE, SPLIT, WHOLE = np.float64(1.5), PartitionSpec("devices"), PartitionSpec()


def predict(X, y, scale):
    model = nk.Kruskal([scale * np.ones((4, 2)), np.arange(6.0).reshape(3, 2)], scale)
    outputs = nk.MultiOutput(jax.tree.map(lambda leaf: jnp.stack([leaf, 2 * leaf]), model))
    return model(X) * y + outputs(X)[:, 1] + model.coef.sum() + outputs.coef.sum()


def block(penalty):
    return lambda X, y, scale: nk.solve_block(X[:, :, 0], y, penalty(scale)).x


def fit(penalty):
    def predicted(X, y, scale):
        return nk.fit(X, y, 1, penalty(scale), tol=1e-9, starts=1).model(X) ** 2

    return predicted


def tuned(penalty):
    return lambda X, y, scale: nk.fit_cv(X, scale * y, 1, penalty, folds=2, tol=1e-9).model.coef


def ridge(scale):
    return nk.Penalty(ridge=scale)


def fused(scale):
    return nk.Penalty(l1=scale, tv=0.5, ridge=0.5)


FUNCTIONS = {
    "predict": predict,
    "fused block": block(fused),
    "ridge fit": fit(ridge),
    "fused fit": fit(fused),
    "learned fit_cv": tuned("learned"),
    "tv fit_cv": tuned("tv"),
}


def mesh():
    return jax.make_mesh((2,), ("devices",))


def split(*arrays):
    return [jax.device_put(array, NamedSharding(mesh(), SPLIT)) for array in arrays]


def plainly(function, scale=SCALE):
    return np.stack([function(X, y, scale) for X, y in zip(XS, YS, strict=True)])


def batched(function):
    return jax.vmap(function, (0, 0, None))


def scanned(function):
    return lambda Xs, ys, scale: jax.lax.scan(lambda _, data: (None, function(*data, scale)), None, (Xs, ys))[1]


def shard_mapped(function, out_specs=SPLIT):
    return jax.shard_map(function, mesh=mesh(), in_specs=(SPLIT, SPLIT, WHOLE), out_specs=out_specs)


def slope(function):
    """The derivative of the results' sum in the scale."""
    return jax.grad(lambda *arguments: function(*arguments).sum(), 2)


def on_split_samples(function):
    return np.stack([function(*split(X, y), SCALE) for X, y in zip(XS, YS, strict=True)])


def on_split_batch(function):
    return function(*split(XS, YS), SCALE)


def with_mesh_set(run, function):
    with jax.set_mesh(mesh()):
        return run(function)


TRANSFORMATIONS = {
    "jit": lambda f: plainly(jax.jit(f)),
    "vmap": lambda f: batched(f)(XS, YS, SCALE),
    "scan": lambda f: scanned(f)(XS, YS, SCALE),
    "shard_map": lambda f: on_split_batch(shard_mapped(batched(f))),
    "jit of shard_map": lambda f: on_split_batch(jax.jit(shard_mapped(batched(f)))),
    "mesh that is only set": lambda f: with_mesh_set(plainly, f),
    "split samples": lambda f: with_mesh_set(on_split_samples, f),
    "split samples, no mesh set": on_split_samples,
    "jit on split samples": lambda f: with_mesh_set(on_split_samples, jax.jit(f)),
    "jit on split samples, no mesh set": lambda f: on_split_samples(jax.jit(f)),
    "split batch": lambda f: with_mesh_set(on_split_batch, batched(f)),
    "split batch, no mesh set": lambda f: on_split_batch(batched(f)),
    "jit on split batch": lambda f: with_mesh_set(on_split_batch, jax.jit(batched(f))),
    "grad": lambda f: plainly(slope(f)).sum(),
    "grad in shard_map": lambda f: on_split_batch(jax.jit(shard_mapped(slope(batched(f)), WHOLE))),
    "grad of shard_map": lambda f: with_mesh_set(on_split_batch, jax.jit(slope(shard_mapped(batched(f))))),
    "grad on split samples": lambda f: with_mesh_set(on_split_samples, jax.jit(slope(f))).sum(),
    "grad on split batch": lambda f: with_mesh_set(on_split_batch, jax.jit(slope(batched(f)))),
}


def found_and_wanted(name, transformation):
    function = FUNCTIONS[name]
    found = np.asarray(TRANSFORMATIONS[transformation](function))
    if not transformation.startswith("grad"):
        return found, plainly(function)
    return found, (plainly(function, SCALE + 1e-3) - plainly(function, SCALE - 1e-3)).sum() / 2e-3


def check(name, transformations):
    for transformation in transformations:
        found, wanted = found_and_wanted(name, transformation)
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-6, err_msg=f"{name} under {transformation}")


CHECK = """
jax.config.update("jax_enable_x64", True)
from test_transformations import check
check(sys.argv[1], sys.argv[2:])
"""
# Each case compiles a whole fit. These leave out the many ways to place data on a mesh, which all fits share.
MAIN = "jit", "vmap", "scan", "grad", "shard_map", "jit on split samples", "grad of shard_map"


def test_prediction_is_the_same_under_every_transformation():
    assert start(CHECK, "predict", *TRANSFORMATIONS, devices=2).wait(300) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "predict"])
def test_a_fit_is_the_same_under_a_transformation(name):
    transformations = TRANSFORMATIONS if name == "ridge fit" else MAIN
    assert start(CHECK, name, *transformations, devices=2).wait(1200) == 0
