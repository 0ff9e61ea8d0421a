"""The regressors."""

from typing import Any, ClassVar

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from ..solve.arguments import check_finite, check_response
from ..solve.losses import Loss, Poisson, make_loss
from . import attributes
from .base import TensorEstimator
from .inputs import checks, names
from .inputs.checks import Data
from .outputs import Fitted
from .uncertainty import conformal

# In median absolute deviations. An offset of less than this costs float32 no accuracy that matters.
_CENTRE_STEP = 16


class TensorRegressor(RegressorMixin, TensorEstimator):
    # Whether the held-out errors are those of the roots of counts. Models of format version 3 have plain ones.
    _widens: bool

    def __init__(
        self,
        rank: Any = "auto",
        penalty: Any = "auto",
        nonneg: Any = False,
        fit_intercept: bool = True,
        random_state: Any = 0,
        *,
        loss: str | Loss = "squared",
        quantile: float = 0.5,
        delta: float | None = None,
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
        self.fit_intercept, self.random_state = fit_intercept, random_state
        self.loss, self.quantile, self.delta = loss, quantile, delta
        self.outer_folds = outer_folds
        self.cv, self.search, self.rank_criterion = cv, search, rank_criterion
        self.nonlinear, self.max_sweeps, self.tol = nonlinear, max_sweeps, tol
        self.values = values
        self.memory, self.devices, self.checkpoint, self.verbose = memory, devices, checkpoint, verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def _encode(self, y: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, None]:
        y = checks.as_numbers(y, "y").astype(float)
        if y.ndim > 2 or y.size == 0:
            raise ValueError(f"y must have shape (samples,) or (samples, targets), but has shape {y.shape}.")
        responses = y.reshape(len(y), -1)
        for target in responses.T:
            check_response(target, self._checked_loss())
        return responses, weights, None

    def _checked_loss(self) -> str | Loss:
        if isinstance(self.loss, Loss):
            return self.loss
        return checks.check_choice(self.loss, ("squared", "huber", "quantile", "poisson"), "loss")

    def _loss(self, dtype: Any, output: int | None = None) -> Loss:
        delta = self.delta if output is None or self.delta_ is None else np.atleast_1d(self.delta_)[output]
        return make_loss(self._checked_loss(), dtype, self.quantile, 1.0 if delta is None else delta)

    def _centres(self, data: Data) -> np.ndarray:
        responses = data.responses[data.weights > 0]
        if not (self.fit_intercept and self._loss(float)._of_residuals):
            return np.zeros(responses.shape[1])
        median = np.median(responses, 0)
        spread = np.median(abs(responses - median), 0)
        # A round number, and mostly zero. The median itself would let each target change how all the others round.
        step = 2.0 ** np.frexp(_CENTRE_STEP * spread)[1]
        return np.where(spread > 0, step * np.round(median / step), median)

    def _adopt(self, outputs: list[Fitted], data: Data, centres: np.ndarray) -> None:
        super()._adopt(outputs, data, centres)
        self._widens = isinstance(self._loss(float), Poisson)
        huber = self.loss == "huber"
        self.delta_ = attributes.one_or_all([float(output.loss.delta) for output in outputs]) if huber else None  # type: ignore[attr-defined]

    def _from_decision(self, eta: np.ndarray) -> np.ndarray:
        return np.asarray(self._loss(float).inverse_link(eta))

    def predict(self, X: Any, covariates: Any = None) -> np.ndarray:
        """Predict from X, (N, I_1, ..., I_D), and covariates, (N, C). Returns (N,), or (N, K) for K > 1."""
        eta = self._predictor(X, covariates)
        return self._from_decision(eta[:, 0] if eta.shape[1] == 1 else eta)

    def _errors_of(self, eta: np.ndarray, responses: np.ndarray) -> np.ndarray:
        steadied = self._loss(float)._steadied
        return abs(steadied(responses.reshape(eta.shape)) - steadied(self._from_decision(eta)))

    def predict_interval(self, X: Any, level: float = 0.9, covariates: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, shaped as `predict`'s result, of intervals that hold this share of new targets.

        They have one width, except that those of counts widen with the rate. They need held-out errors, so a
        `ValueError` is raised after a fit with nothing to tune and no `cv`, after `outer_folds=False`, and if there
        were too few samples for the `level`.
        """
        check_is_fitted(self)
        width = conformal.limit(self._errors, level)
        return self._ends(self.predict(X, covariates), width)

    def _ends(self, predicted: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._widens:
            counts = Poisson()
            roots = counts._steadied(predicted)
            return counts._unsteadied(roots - width), counts._unsteadied(roots + width)
        return np.maximum(predicted - width, 0 if self.loss == "poisson" else -np.inf), predicted + width

    def score(self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None) -> float:
        """R² of the predictions for X, (N, I_1, ..., I_D), against y, (N,) or (N, K)."""
        self._check_scored(X, y, sample_weight, covariates)
        predicted, order = self.predict(X, covariates), names.column_order(self, y, "y")
        y = checks.as_numbers(y, "y")
        checks.check_length(y, len(predicted), "y")
        check_finite(y, "y")
        return float(r2_score(y[..., order], predicted, sample_weight=checks.as_weights(sample_weight, len(y))))


class KruskalRegressor(TensorRegressor):
    """Predict numbers from tensors, with a coefficient tensor that is a sum of `rank` outer products.

    With `penalty=None` this is tensor linear regression (TLR; Zhou, Li and Zhu, 2013), and with
    `loss="quantile"` tensor quantile regression (TQtR; Li and Zhang, 2021).

    Parameters
    ----------
    rank : int or "auto"
        At most 1000. "auto" raises the rank from 1 until that no longer helps, up to 10. With learned priors on every
        mode, no `nonneg` and the default `search`, it goes up to 3 and averages with a full-rank model, so `rank_`
        may be higher. With a BIC as `rank_criterion`, it then goes up to 6, and does not average.
    penalty : "auto", "learned", a family, None, a Penalty, or a list with one of these per mode
        "auto" tunes each mode's terms and their strength, and on correlated data tries "learned" first,
        which learns a `Prior` for each mode. A family ("lasso", "tv", "fused",
        "elastic_net", "smooth", "ridge", "group", "scad" or "mcp") keeps its terms, and has their
        weights tuned; "tv", "smooth", "scad" and "mcp" include a little ridge.
    nonneg : bool, or a list with one per mode
        Keep that mode's factor nonnegative.
    fit_intercept : bool
        Fit an unpenalised constant.
    random_state : int, RandomState or None
        Seeds the starts and the folds.
    loss : "squared", "huber", "quantile", "poisson", or a `Loss` of your own
    quantile : float
        The level of the quantile loss. With a tuned penalty, held-out residuals set the intercept unless it is 0.5.
    delta : float, optional
        Huber's threshold. By default 1.345 robust standard deviations of a first fit's residuals.
    nonlinear : bool
        Also try kernels, under a metric that is learned for each mode: η = intercept + ⟨X, B⟩ + g(X). B is that of
        the linear fit, and g corrects it, if held-out samples gain by that. It needs the squared loss and an
        intercept. The model then holds projections of up to 512 training samples.
    cv : int, scikit-learn splitter, or pairs of training and test indices, optional
        By default five folds if anything is to be tuned, of which as few as two run if the samples are large and many.
        Give it to cross-validate in any case.
        Patches from `read_dataset` get their scene's buffered folds by default.
    outer_folds : bool or "auto"
        Whether each fold is tuned again without its own samples, for `cv_decision_` and the intervals. "auto" does
        that if there are at most 1,000 samples. False skips it, and leaves no `cv_decision_` and no intervals.
    search : "path", "greedy" or "gradient"
        "greedy" is the paper's search, of l1, tv and ridge only. "gradient" adds gradient steps to the families'
        search. It needs X in memory and a loss other than the quantile's, averages no models, and its outputs
        share no factors.
    rank_criterion : "cv", "bic" or "bic_df"
        Held-out loss, BIC with the paper's count of parameters, or BIC with effective degrees of freedom.
    max_sweeps, tol : as for `nsktr_jax.fit`, for the final fit
    values : "stored" or "physical", optional
        What a model of plain arrays takes from files: values as `read_cube` gives them, or as `open_cube` does.
        Without it, files for which these differ are refused. It can be set after the fit.
    memory : bytes, or text such as "1GB", optional
        X is streamed if, as floats, it takes more than half of this on each device. By default an accelerator's
        memory; or else 1 GB for an array on disk, and no limit otherwise.
    devices : int or "all", optional
        How many JAX devices share the samples. By default one.
    checkpoint : path of a folder, optional
        Where progress is saved, and resumed from. One fit may use it at a time, and removes only its own files
        when it ends.
    verbose : bool
        Show a progress bar on standard error.

    Attributes
    ----------
    coef_ : array of shape (I_1, ..., I_D)
    intercept_ : float
    factors_ : list of D arrays of shape (I_d, R)
        The largest component comes first, and any that is zero last.
    loadings_ : array of shape (I_1, ..., I_D), or None
        How X changes with the linear part of η: cov(X, η) / var(η) over the training samples, as they were prepared.
        Read this to see what a model responds to, as `coef_` must also cancel whatever disturbs it. It is None for
        a model of format version 3 or earlier, or of `as_estimator`.
    covariate_coef_ : array of shape (C,)
        With K > 1 outputs, these five have a first axis of length K.
    nonlinear_share_ : float, or array of shape (K,)
        How much of the held-out gain over a constant is owed to g. At 0 the model is linear.
    rank_ : int
    penalty_ : list of D Penalty
    history_ : array with the final fit's objective after each sweep
    delta_ : Huber's threshold, or None
        With K > 1 outputs, these three are lists of length K.
    converged_ : bool
    models_ : list of K models, for use with the functional API
    cv_results_ : dict of equally long columns, with a row for each candidate at each strength
        Among them are `rank`, `terms`, `strength`, the held-out `loss`, `score` (the RMSE, or a classifier's
        accuracy) and `chosen`. These scores chose the model, so they flatter it. Without folds it is empty.
    cv_decision_ : array of shape (N,) or (N, K), or None
        Each sample's η from the fold that held it out, or NaN if none did, as beyond the subsample on which very many
        samples are tuned. With outer folds, that fold was tuned without it too. Otherwise these are the folds that
        tuned the model.
        `save` leaves it out, unless it is told to `keep_rows`.
    feature_names_in_, covariate_names_in_, target_names_in_ : arrays of str
        The column names of X, of the covariates and of several targets. Absent if there were none.
    preparation_ : Preparation
        Only if the model was fitted on files. It is applied to all the samples that the model is given.
        To give it prepared ones, set this to None.
    metadata_ : dict
        Plain values and arrays of your own, which `save` keeps.
    """


class TuckerRegressor(TensorRegressor):
    """Predict numbers from tensors, with a core and a factor per mode (TuckerTR; Li, Xu, Zhou and Li, 2018).

    Parameters and attributes are those of `KruskalRegressor`, except that `rank` is a tuple
    (R_1, ..., R_D), one number for all modes, or "auto", which raises all ranks together
    and averages no models. The attribute `core_` has shape (R_1, ..., R_D).

    Under a family or fixed weights on any mode, the core has a ridge of 1. Learned priors on all modes shrink the
    whole tensor instead. `nonneg` constrains the factors only.
    """

    _tucker: ClassVar[bool] = True
