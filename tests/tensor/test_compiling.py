"""The quick tests run the programs that users get: those compiled with the package's own options."""

import jax
import numpy as np
import pytest

from nsktr_jax.tensor import compiling

pytestmark = pytest.mark.skipif(not compiling.on_cpu(), reason="the options are for a CPU")


@pytest.mark.parametrize("effort", compiling._EFFORTS)
def test_the_shipped_options_are_accepted_and_in_use(effort):
    """They are silently dropped if XLA refuses one, or if XLA_FLAGS sets an optimisation level."""
    assert compiling._options(effort) == compiling._EFFORTS[effort]


def test_a_program_hands_its_options_to_xla(monkeypatch):
    monkeypatch.setattr(compiling, "_options", lambda effort: {"an_unknown_option": True})
    with pytest.raises(jax.errors.JaxRuntimeError, match="an_unknown_option"):
        compiling.quick_jit(lambda x: x + 1)(np.ones(3, np.float32))
