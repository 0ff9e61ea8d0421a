"""The quick tests run the programs that users get: those compiled with the package's own options."""

import jax
import numpy as np
import pytest

from nsktr_jax.tensor import compiling
from nsktr_jax.tensor.platforms import on_cpu

pytestmark = pytest.mark.skipif(not on_cpu(), reason="the options are for a CPU")


@pytest.mark.parametrize("effort", compiling._EFFORTS)
def test_the_shipped_options_are_accepted_and_in_use(effort):
    """One is silently dropped if XLA refuses it, and all are if XLA_FLAGS sets an optimisation level."""
    # Newer versions of XLA have no choice of emitters.
    gone = {} if jax.__version_info__ < (0, 11) else {"xla_cpu_use_fusion_emitters": False}
    assert compiling._options(effort) | gone == compiling._EFFORTS[effort]


def test_an_option_that_xla_refuses_leaves_the_others(monkeypatch):
    known = {"xla_backend_optimization_level": 1}
    monkeypatch.setitem(compiling._EFFORTS, "quick", {"an_unknown_option": True} | known)
    assert compiling._options("quick") == known


def test_a_program_hands_its_options_to_xla(monkeypatch):
    monkeypatch.setattr(compiling, "_options", lambda effort: {"an_unknown_option": True})
    with pytest.raises(jax.errors.JaxRuntimeError, match="an_unknown_option"):
        compiling.quick_jit(lambda x: x + 1)(np.ones(3, np.float32))
