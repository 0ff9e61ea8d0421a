"""The paper's comparison of methods, on repeated splits into training, validation and test samples."""

import copy
import math
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.dataset import Dataset
from ..data.scene.spatial_folds import apart
from ..estimators.preparation import Preparation
from ..estimators.saving.rows import held_out
from ..tune.folds import make_folds
from .scores import Score, score
from .views import PeersByView, spectral_views


class Method(NamedTuple):
    """A model, how its estimator differs from the default, and that in words."""

    model: str
    parameters: dict[str, Any]
    description: str


METHODS = {
    "TLR": Method("kruskal", {"penalty": None}, "a Kruskal model with no penalty"),
    "TuckerTR": Method("tucker", {"penalty": None}, "a Tucker model with no penalty"),
    "TQtR": Method("kruskal", {"loss": "quantile", "penalty": "fused"}, "the median's loss, under l1 and tv"),
    "NS-KTR": Method("kruskal", {"search": "greedy"}, "l1, tv and ridge on each mode, by the paper's greedy search"),
    "default": Method("kruskal", {"rank": "auto"}, "this library's own: learned priors or a family, at any rank"),
}


class Split(NamedTuple):
    """Sorted row numbers."""

    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray


def split_rows(groups: np.ndarray, seed: int) -> Split:
    """Deal whole groups, (N,), at random into parts whose sizes come nearest to 6:2:2."""
    names, codes = np.unique(groups, return_inverse=True)
    if len(names) < 3:
        raise ValueError(f"A 6:2:2 split needs at least 3 samples or groups, but there are {len(names)}.")
    turn = np.random.default_rng(seed).permutation(len(names))[codes]
    dealt = np.cumsum(np.bincount(turn)) / len(codes)
    last_trained = abs(dealt[:-2] - 0.6).argmin()
    last_validated = max(abs(dealt[:-1] - 0.8).argmin(), last_trained + 1)
    part = np.searchsorted([last_trained, last_validated], turn)
    return Split(*(np.flatnonzero(part == index) for index in range(3)))


def split_of(data: Dataset, seed: int) -> Split:
    """Of a scene's patches, none overlaps one of a later part."""
    split = split_rows(np.arange(len(data.ids)) if data.groups is None else data.groups, seed)
    if (patches := data.patches) is None:
        return split
    validation = apart(split.validation, split.test, patches.centres, patches.size)
    train = apart(split.train, np.union1d(validation, split.test), patches.centres, patches.size)
    if not (len(train) and len(validation)):
        raise ValueError("The labelled pixels lie too close together to split in three. Give a smaller `patch`.")
    return Split(train, validation, split.test)


class Part(NamedTuple):
    """Prepared samples, and their rows in the data set."""

    X: Any
    rows: np.ndarray
    groups: np.ndarray | None
    weights: np.ndarray | None
    covariates: np.ndarray | None

    def fit(self, estimator: Any, y: np.ndarray) -> None:
        estimator.fit(self.X, y[self.rows], groups=self.groups, sample_weight=self.weights, covariates=self.covariates)


class Result(NamedTuple):
    """One method on one split. `seconds` are for its chosen rank once compiled, and `total_seconds` for all."""

    rank: Any
    validation: Score
    test: Score
    seconds: float | None = None
    total_seconds: float | None = None


class Trial:
    """One split, prepared as its training part tells. No estimator is ever fitted to the test samples."""

    def __init__(self, data: Dataset, split: Split, preparation: Preparation) -> None:
        preparation.fit(data.X[split.train])

        def part(rows: np.ndarray) -> Part:
            columns = data.groups, data.sample_weight, data.covariates
            taken = (None if column is None else column[rows] for column in columns)
            return Part(preparation.transform(data.X[rows]), rows, *taken)

        self.shape = preparation.output_shape_
        self._seen = part(np.union1d(split.train, split.validation))
        self._test = part(split.test)
        self._train = np.searchsorted(self._seen.rows, split.train)
        self._validation = np.searchsorted(self._seen.rows, split.validation)
        self._views = spectral_views(data, preparation.recipe_)
        self._peers: PeersByView | None = None

    def _scores(self, like: Any, y: np.ndarray, held: np.ndarray, rows: np.ndarray, predicted: Any) -> list[Score]:
        """Of `held` at these validation `rows`, and of the test samples' predictions if there are any."""
        known, weights = y[self._seen.rows], self._seen.weights
        weights = None if weights is None else weights[rows]
        scores = [score(like, [""], known[rows], held[rows], weights, known[self._train])[0]]
        if predicted is not None:
            scores.append(score(like, [""], y[self._test.rows], predicted, self._test.weights, known)[0])
        return scores

    def _validated(self, estimator: Any, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit, and give the predictions of the fit to the training part, and the validation rows that have some."""
        estimator.set_params(cv=[(self._train, self._validation)], outer_folds=False)
        estimator._keeps_tuning_predictions = True
        self._seen.fit(estimator, y)
        if estimator.cv_decision_ is None:  # a constant target leaves nothing to tune
            return estimator.predict(self._seen.X, self._seen.covariates), self._validation
        # Of very many samples, only a subsample is tuned on.
        rows = np.intersect1d(self._validation, held_out(estimator)[0])
        return estimator._from_decision(estimator.cv_decision_), rows

    def best_of(self, candidates: Sequence[Any], y: np.ndarray, label: str, is_timed: bool) -> Result:
        """The result of the estimator that validates best, the first among equals. Only its warnings are passed on."""
        started = time.perf_counter()
        tried = []
        for estimator in candidates:
            with warnings.catch_warnings(record=True) as caught:
                validated = self._validated(estimator, y)
            [validation] = self._scores(estimator, y, *validated, None)
            tried.append((np.nan_to_num(validation.error, nan=np.inf), estimator, validated, caught))
        _, best, validated, caught = min(tried, key=lambda one: one[0])
        total = time.perf_counter() - started
        for warning in caught:
            # The rest advises on settings that the protocol fixes.
            warnings.warn(f"{label}: {str(warning.message).split('. ')[0]}.", stacklevel=2)
        validation, test = self._scores(best, y, *validated, best.predict(self._test.X, self._test.covariates))
        return Result(best.rank_, validation, test, self._seconds(best, y) if is_timed else None, total)

    def _seconds(self, estimator: Any, y: np.ndarray) -> float:
        """Time the fit again. Methods share compiled code, so whichever ran first has paid for the others."""
        with warnings.catch_warnings(action="ignore"):
            started = time.perf_counter()
            self._seen.fit(copy.copy(estimator), y)
        return time.perf_counter() - started

    def peers(self, like: Any, y: np.ndarray, classify: bool) -> Iterator[tuple[str, Result]]:
        """The flat models, scored as the estimator `like` would be."""
        seen, test = self._seen, self._test
        if self._peers is None:
            covariates = [part.covariates for part in (seen, test) if part.covariates is not None]
            self._peers = PeersByView([seen.X, test.X], np.concatenate(covariates) if covariates else None, self._views)
        known = y[seen.rows]
        folds = make_folds([(self._train, self._validation)], known, classify, None, np.ones(len(known), bool), 0)
        for name, view, peer in self._peers.tuned(known, classify, seen.weights):
            started = time.perf_counter()
            held = peer.held_out(folds, nests=False)
            validation, tested = self._scores(like, y, held, self._validation, peer.predicted(folds))
            seconds = time.perf_counter() - started
            yield name + view, Result(None, validation, tested, seconds, seconds)


def constant_guess(like: Result) -> tuple[str, Result]:
    """The best constant, which every score has beside it."""
    validation, test = (one._replace(value=one.baseline) for one in (like.validation, like.test))
    return test.guess.removeprefix("the "), Result(None, validation, test)


class Summary(NamedTuple):
    """One method over all splits: its commonest rank, its mean scores, and its mean test score less the best one's."""

    method: str
    rank: Any
    validation: float
    test: float
    difference: float
    standard_error: float
    results: list[Result]


def standard_error(differences: np.ndarray, splits: Sequence[Split]) -> float:
    """Of the mean difference. Splits of one data set overlap, so more of them help less than 1/√J would say.

    Nadeau and Bengio (2003) add the ratio of test to training samples to that 1/J. One split gives NaN.
    """
    if len(differences) < 2:
        return math.nan
    overlap = np.mean([len(split.test) / (len(split.train) + len(split.validation)) for split in splits])
    return math.sqrt((1 / len(differences) + overlap) * differences.var(ddof=1))


def summaries(results: dict[str, list[Result]], splits: Sequence[Split]) -> Iterator[Summary]:
    """`results` has each method's on every split, so that differences are paired."""
    errors = {method: np.mean([result.test.error for result in own]) for method, own in results.items()}
    best = min(errors, key=lambda method: np.nan_to_num(errors[method], nan=np.inf))
    tests = {method: np.array([result.test.value for result in own]) for method, own in results.items()}
    for method, own in results.items():
        [(rank, _)] = Counter(result.rank for result in own).most_common(1)
        validation = np.mean([result.validation.value for result in own]).item()
        differences = tests[method] - tests[best]
        error = standard_error(differences, splits)
        yield Summary(method, rank, validation, tests[method].mean().item(), differences.mean().item(), error, own)
