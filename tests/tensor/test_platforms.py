"""A program gets the code of the platform that it is lowered for, whatever the default back end is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nsktr_jax.tensor import compiling, lapack
from nsktr_jax.tensor.looping import map_fits, one_by_one
from nsktr_jax.tensor.platforms import by_platform, on_cpu

STACK = np.random.default_rng(0).uniform(1, 2, (3, 4)).astype("f4")
BATCHES = {
    "map_fits": lambda stack: map_fits(lambda row: jnp.sin(row) * stack.sum(), stack),
    "one_by_one": lambda stack: jax.vmap(one_by_one(lambda row: jnp.sin(row)))(stack),
    "lapack": lambda stack: jax.vmap(lambda row: lapack.cholesky(jnp.diag(row)))(stack),
}


@pytest.mark.parametrize("default", ["cpu", "gpu"])
@pytest.mark.parametrize("batch", BATCHES)
def test_only_a_cpu_loops_over_a_batch(batch, default, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    traced = jax.jit(lambda stack: BATCHES[batch](stack)).trace(STACK)
    texts = {platform: traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda")}
    assert "stablehlo.while" in texts["cpu"] and "stablehlo.while" not in texts["cuda"]


def test_the_accelerators_code_is_not_traced_for_a_cpu():
    def accelerator(row):
        raise InterruptedError

    traced = jax.jit(jax.vmap(lambda row: by_platform(jnp.sin, accelerator, row))).trace(STACK)
    assert "sine" in traced.lower(lowering_platforms=("cpu",)).as_text()
    with pytest.raises(InterruptedError):
        traced.lower(lowering_platforms=("cuda",))


def test_the_accelerators_code_can_be_batched_and_differentiated(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arrays, cpu, default: default(*arrays))
    function = jax.jit(lambda row, power: by_platform(jnp.add, jnp.power, row, power))
    columns = jax.vmap(function, (1, None), 1)
    np.testing.assert_allclose(jax.jit(columns)(STACK, 3.0), STACK**3, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda stack: columns(stack, 3.0).sum())(STACK), 3 * STACK**2, rtol=1e-5)


def test_the_host_goes_by_where_arrays_live_or_will_be_put(monkeypatch):
    cpu = jax.devices("cpu")[0]
    placed, efforts = jax.device_put(STACK, cpu), []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert on_cpu((STACK, placed)) and not on_cpu(STACK)
    with jax.default_device(cpu):
        assert on_cpu(STACK)

    monkeypatch.setattr(compiling, "_options", lambda effort: efforts.append(effort) or {})
    program = compiling.quick_jit(jnp.sin)
    program(STACK)
    assert not efforts
    program(placed)
    assert efforts == ["quick"]
