"""The result of `fit_cv`."""

from jax import Array

from ...solve import FitResult, Penalty


class TunedResult(FitResult):
    """What `fit_cv` found: the attributes of `fit`'s result, and these.

    Of an average, `objective`, `history`, `sweeps`, `penalty` and `losses` are those of its heaviest member. With K
    targets, all of these but `objective` have a first axis of length K.

    Attributes
    ----------
    penalty : list of D Penalty
        The weights with the lowest held-out loss. Under "learned" on all modes, they shrink about as the fit did,
        which for classes may have been by least squares.
    losses : array of shape (11,)
        The mean held-out loss along the path, from strong to weak. A path that ends early is filled up with infinity.
    rank : scalar, or one per mode for a Tucker model
        Shapes are fixed before a rank is chosen, so the model's factors may have further columns of zeros.
    held_out : array of shape (N,) or (N, K), or None
        With `outer_folds=True`, each sample's η from a search that gave it no weight, or NaN if no fold tests it, as
        for a class that lies within one fold. If the first search beats a constant beyond luck, these keep its ranks.
    """

    penalty: list[Penalty]
    losses: Array
    rank: Array
    held_out: Array | None
