"""The network that reads the rank off one pilot fit.

`python rank_network.py train` trains the network anew, and writes it into the package.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import equinox as eqx
import jax
import numpy as np
import optax

from harness import QUICK, observe, run_parts
from nsktr_jax.estimators.rank import piloted
from nsktr_jax.experiments.pilot import NETWORK, PILOT_RANK, Pilot

TRAINING, TESTS = (96, 48) if QUICK else (3000, 96)


def planted(seed: int, snr_db: float = 20, varied: bool = False) -> tuple[np.ndarray, np.ndarray, int]:
    """Order 2 or 3 and rank 1 to 4, with Gaussian, smooth or sparse factors, and 3 to 8 samples per parameter.

    `varied` problems also have order 4, ranks up to 6, up to 15 samples per parameter, and any noise.
    """
    rng, rank, kind = np.random.default_rng(seed), 1 + seed // 2 % 4, seed // 8 % 3
    shape, most = rng.integers(6, 15, 3) if seed % 2 else rng.integers(10, 33, 2), 8
    if varied:
        rank, most, snr_db = (
            rng.choice([1, 1, 2, 2, 3, 3, 4, 4, 5, 6]),
            rng.choice([5, 8, 15]),
            rng.choice([5, 10, 15, 20, 30, 60]),
        )
        shape = rng.integers(6, 8, 4) if seed % 10 == 1 else np.maximum(shape, rank + 1)

    def factor(length: int) -> np.ndarray:
        if kind == 1:
            return np.cos(np.pi * np.outer(np.linspace(0, 1, length), rng.permutation(rank + 1)[:rank]))
        kept = rng.permuted(np.arange(length)[:, None].repeat(rank, 1), axis=0) < length // (1 + kind // 2)
        return rng.standard_normal((length, rank)) * kept

    coef = np.einsum(
        *(part for mode, length in enumerate(shape) for part in (factor(length), [mode, 9])), range(len(shape))
    )
    return *observe(coef, max(100, int(rng.uniform(3, most) * rank * shape.sum())), rng, snr_db), rank


def _piloted(*problem: float) -> tuple[Pilot, int]:
    X, y, rank = planted(*problem)
    return piloted(X, y), rank


def pilots(seeds: range, snr_db: float = 20, varied: bool = False) -> tuple[list[Pilot], np.ndarray]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        found, ranks = zip(
            *pool.map(_piloted, seeds, [snr_db] * len(seeds), [varied] * len(seeds), chunksize=8), strict=True
        )
    return list(found), np.array(ranks)


def training_set(count: int) -> tuple[list[Pilot], np.ndarray]:
    return pilots(range(10**6, 10**6 + count), varied=True)


def trained_network(features: np.ndarray, ranks: np.ndarray) -> eqx.nn.MLP:
    network, optimiser = (
        eqx.nn.MLP(features.shape[1], PILOT_RANK, 32, 2, key=jax.random.key(0)),
        optax.adamw(3e-3, weight_decay=0.3),
    )
    state = optimiser.init(eqx.filter(network, eqx.is_array))

    def loss(network: eqx.nn.MLP) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(jax.vmap(network)(features), ranks - 1).mean()

    @eqx.filter_jit
    def step(network: eqx.nn.MLP, state: optax.OptState) -> tuple:
        updates, state = optimiser.update(eqx.filter_grad(loss)(network), state, eqx.filter(network, eqx.is_array))
        return eqx.apply_updates(network, updates), state

    for _ in range(500):
        network, state = step(network, state)
    return network


def train() -> None:
    found, ranks = training_set(TRAINING)
    network = trained_network(np.array([example.features for example in found], "f4"), ranks)
    np.savez(
        NETWORK,
        **{
            f"{name}_{index}": getattr(layer, name)
            for index, layer in enumerate(network.layers)
            for name in ("weight", "bias")
        },
    )


def suggested_ranks() -> None:
    found = (pilots(range(TESTS), snr_db) for snr_db in (20, 10))
    loud, quiet = (100 * np.mean([one.rank for one in fits] == true) for fits, true in found)
    print(
        f"`nk.suggest_rank` is exact on {loud:.0f} % of {TESTS} unseen planted problems "
        f"at 20 dB, and {quiet:.0f} % at 10 dB."
    )


if __name__ == "__main__":
    train() if sys.argv[1:] == ["train"] else run_parts(__doc__, suggested_ranks)
