"""How much the samples vary at each index of each mode."""

import numpy as np

# Every fit pays for this, so it looks at a random part of the samples.
_MOST_SAMPLES = 64


class Spreads:
    """Sums squares as the chunks of a pass go by."""

    def __init__(self, used: np.ndarray) -> None:
        self._rows = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(used))[:_MOST_SAMPLES])
        self._count, self._mean, self._squares = 0, np.zeros(()), np.zeros(())

    def __call__(self, first: int, chunk: np.ndarray) -> None:
        # Welford's update, which a large baseline does not spoil.
        for row in self._rows[slice(*np.searchsorted(self._rows, [first, first + len(chunk)]))]:
            step, self._count = np.asarray(chunk[row - first], float) - self._mean, self._count + 1
            self._mean = self._mean + step / self._count
            self._squares = self._squares + step**2 * (1 - 1 / self._count)

    def by_mode(self) -> list[np.ndarray]:
        """The standard deviations, as their root mean square over the other modes."""
        variances = self._squares / self._count
        return [
            np.sqrt(np.moveaxis(variances, mode, 0).reshape(length, -1).mean(1))
            for mode, length in enumerate(variances.shape)
        ]
