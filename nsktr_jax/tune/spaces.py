"""The samples in the basis that a candidate is fitted in, and the way back."""

from typing import NamedTuple

import numpy as np

from ..solve import Driver, Prior
from ..tensor.basis import Basis
from ..tensor.models import Model


class Space(NamedTuple):
    """A driver on the samples, or on their projection onto a `basis` once any `centre` is taken out.

    Parameters
    ----------
    priors : for each mode, the prior under which a ridge in this basis is a penalty, or None
    """

    driver: Driver
    basis: Basis | None = None
    centre: np.ndarray | None = None
    priors: tuple[Prior | None, ...] = ()

    def lift(self, model: Model) -> Model:
        """A low-rank model as one of the samples."""
        if self.basis is None:
            return model
        return self.basis.lift(model._with_blocks([np.asarray(block, float) for block in model._blocks]))


def projected(driver: Driver, basis: Basis, centre: np.ndarray | None = None) -> Space:
    return Space(driver.on(basis.project(driver.samples, centre)), basis=basis, centre=centre)
