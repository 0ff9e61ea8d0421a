"""The classifiers."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from ..solve.arguments import check_finite, check_weights, one_per_sample
from ..solve.losses import Logistic, Loss
from ..solve.penalty import is_quadratic
from ..tensor.outputs import longest_mode
from .base import TensorEstimator
from .inputs import checks
from .inputs.checks import Data
from .outputs import Fitted
from .uncertainty import conformal


class TensorClassifier(ClassifierMixin, TensorEstimator):
    def __init__(
        self,
        rank: Any = "auto",
        penalty: Any = "auto",
        nonneg: Any = False,
        fit_intercept: bool = True,
        random_state: Any = 0,
        *,
        class_weight: Any = None,
        nonlinear: bool = False,
        cv: Any = None,
        outer_folds: bool | str = "auto",
        search: str = "path",
        rank_criterion: str = "cv",
        max_sweeps: int = 1000,
        tol: float | None = None,
        values: str | None = None,
        memory: int | str | None = None,
        devices: int | str | None = None,
        checkpoint: Any = None,
        verbose: bool = False,
    ) -> None:
        self.rank, self.penalty, self.nonneg = rank, penalty, nonneg
        self.fit_intercept, self.random_state, self.class_weight = fit_intercept, random_state, class_weight
        self.outer_folds = outer_folds
        self.cv, self.search, self.rank_criterion = cv, search, rank_criterion
        self.nonlinear, self.max_sweeps, self.tol = nonlinear, max_sweeps, tol
        self.values = values
        self.memory, self.devices, self.checkpoint, self.verbose = memory, devices, checkpoint, verbose

    def _encode(self, y: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y = one_per_sample(y, len(weights), "y")
        check_finite(y, "y")
        y = np.array(y.tolist()) if y.dtype == object and not isinstance(y[0], str) else y
        if y.dtype.kind != "f" or len(np.unique(y)) > len(y) / 4:
            # A few distinct fractions, such as doses, are labels too. Many are a number to regress on.
            check_classification_targets(y)
        labels, codes = np.unique(y, return_inverse=True)
        if len(present := np.unique(y[weights > 0])) < 2:
            raise ValueError(f"A classifier needs at least two classes, but y has one class: {present.tolist()[0]!r}.")
        if self.class_weight is not None:
            # A class of no weight has no share to balance.
            rows = (weights > 0) | (self.class_weight != "balanced")
            classes, places = np.unique(y[rows], return_inverse=True)
            factors = compute_class_weight(self.class_weight, classes=classes, y=y[rows], sample_weight=weights[rows])
            weights = weights.copy()
            weights[rows] *= factors[places]
            check_weights(weights)
        positives = np.arange(len(labels)) if len(labels) > 2 else np.array([1])
        return np.where(codes[:, None] == positives, 1.0, -1.0), weights, y

    def _loss(self, dtype: Any, output: int | None = None) -> Loss:
        return Logistic()

    def _adopt(self, outputs: list[Fitted], data: Data, centres: np.ndarray) -> None:
        super()._adopt(outputs, data, centres)
        assert data.classes is not None
        self.classes_ = np.unique(data.classes)

    @property
    def link_(self) -> str:
        """How the scores of K > 2 classes become probabilities: "softmax", or "one against the rest"."""
        check_is_fitted(self)
        return "softmax" if self._joint or (len(self.models_) == 1 and self._parts) else "one against the rest"

    def _is_raised(self) -> bool:
        if not self._joint:
            return False
        mode = longest_mode(self.models_[0].shape)
        own, penalty = self.factors_[mode], self._penalties_of(0)[mode]
        # A sparse penalty may leave the lowest class at zero by itself.
        is_by_chance = not (np.any(self.nonneg) or penalty.nonneg or is_quadratic(penalty))
        return bool(own.any()) and not own.min(0).any() and not is_by_chance

    def decision_function(self, X: Any, covariates: Any = None) -> np.ndarray:
        """The log-odds of the second class, (N,), or a score for each of K > 2 classes, (N, K): see `link_`."""
        eta = self._predictor(X, covariates)
        return eta[:, 0] if eta.shape[1] == 1 else eta

    def _from_decision(self, eta: np.ndarray) -> np.ndarray:
        return self.classes_[(eta > 0).astype(int) if eta.ndim == 1 else eta.argmax(1)]

    def _probabilities(self, eta: np.ndarray) -> np.ndarray:
        if eta.ndim == 2 and self.link_ == "softmax":
            return softmax(eta, axis=1)
        return softmax(log_expit(np.stack([-eta, eta], 1) if eta.ndim == 1 else eta), axis=1)

    def predict(self, X: Any, covariates: Any = None) -> np.ndarray:
        """The likeliest label, (N,), for X, (N, I_1, ..., I_D), and covariates, (N, C)."""
        return self._from_decision(self.decision_function(X, covariates))

    def predict_proba(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Probabilities, (N, classes), in the order of `classes_`. Each row sums to one."""
        return self._probabilities(self.decision_function(X, covariates))

    def _errors_of(self, eta: np.ndarray, responses: np.ndarray) -> np.ndarray:
        true = responses > 0 if eta.ndim == 2 else responses * [-1, 1] > 0
        return np.where(true, 1 - self._probabilities(eta), np.nan)

    def predict_set(self, X: Any, level: float = 0.9, covariates: Any = None) -> np.ndarray:
        """Which of `classes_` each sample may be, (N, classes).

        Of each class's samples, at least this share have it in their set, on average over training sets. The likeliest
        class is always in. So is one with too few held-out samples to tell, which at 0.9 is under nine.
        A `ValueError` is raised after a fit with nothing to tune and no `cv`, and after `outer_folds=False`.
        """
        check_is_fitted(self)
        most = conformal.limit(self._errors, level)
        return self._sets(self.decision_function(X, covariates), most)

    def _sets(self, eta: np.ndarray, most: np.ndarray) -> np.ndarray:
        probabilities = self._probabilities(eta)
        return (1 - probabilities <= most) | (probabilities == probabilities.max(1, keepdims=True))

    def score(self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None) -> float:
        """The share of the labels y, (N,), that are predicted from X, (N, I_1, ..., I_D)."""
        self._check_scored(X, y, sample_weight, covariates)
        predicted = self.predict(X, covariates)
        y = one_per_sample(np.asarray(y), len(predicted), "y")
        check_finite(y, "y")
        return float(np.average(predicted == y, weights=checks.as_weights(sample_weight, len(y))))


class KruskalClassifier(TensorClassifier):
    """Predict classes from tensors, by logistic regression on a sum of `rank` outer products.

    Labels may be of any type. Two classes make one output. K > 2 classes make K outputs of one multinomial
    model, which share every factor but the longest mode's. Only `search="gradient"` fits each against the rest.
    Under learned priors, least squares on the classes' indicators is tried too, and rescaled to log-odds.

    Parameters and attributes are those of `KruskalRegressor`, without `loss`, `quantile` and `delta`, and:

    Parameters
    ----------
    class_weight : "balanced", or a dict from label to weight, optional
        Multiplies each sample's weight by its class's. "balanced" lets every class count alike.

    Attributes
    ----------
    classes_ : array of the sorted labels
    link_ : "softmax" or "one against the rest"
        How the scores of K > 2 classes become probabilities.
    """


class TuckerClassifier(TensorClassifier):
    """Predict classes from tensors, with a core and a factor per mode.

    As `KruskalClassifier`, with the `rank` of `TuckerRegressor`.
    """

    _tucker: ClassVar[bool] = True
