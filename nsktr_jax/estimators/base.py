"""What the regressors and classifiers share: fitting, the fitted attributes, and the linear predictor."""

import abc
import functools
import hashlib
import math
import numbers
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from jax import Array
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ..data.samples.chunks import in_chunks
from ..data.samples.collection import from_files
from ..data.sizes import parse_bytes
from ..solve.arguments import check_finite, default_tol, positive_integer
from ..solve.driver import Hooks
from ..solve.losses import Loss
from ..solve.penalty import is_unpenalised
from ..tensor.compiling import while_fitting
from ..tensor.components import is_zero
from ..tensor.decomposition import dense
from ..tensor.kernels import Nonlinear
from ..tensor.missing import check_present
from ..tensor.models import Model
from ..tensor.precision import precise, working_dtype
from ..tune.final import Fitted
from ..tune.folds import Folds, default_folds, make_folds
from ..tune.settings import Settings
from . import attributes, new_samples
from .inputs import checks, names
from .inputs.checks import Data
from .preparation import Preparation
from .runtime.checkpoint import Checkpoint
from .runtime.placing import chosen_devices
from .runtime.progress import announce, progress_bar
from .spreads import Spreads
from .training import Resources, Workbench
from .uncertainty import novelty
from .uncertainty.conformal import held_out_rows


class TensorEstimator(BaseEstimator, abc.ABC):
    _tucker: ClassVar[bool] = False
    # For each output that was fitted under learned priors, the models that were averaged.
    _parts: dict[int, list[dict[str, Any]]] = {}
    # How wrong each held-out prediction was, if there were folds.
    _errors: np.ndarray | None = None
    _limits: dict[str, Any] | None = None
    _spreads: list[np.ndarray] | None = None
    _nests = True
    # Each nonlinear part, by the first of its outputs.
    _nonlinear: dict[int, Nonlinear] = {}
    # Earlier pickles lack it.
    nonlinear: bool = False

    rank: Any
    penalty: Any
    nonneg: Any
    fit_intercept: bool
    random_state: Any
    cv: Any
    search: str
    rank_criterion: str
    max_sweeps: int
    tol: float | None
    memory: int | str | None
    devices: int | str | None
    checkpoint: Any
    verbose: bool

    @abc.abstractmethod
    def _encode(self, y: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The responses, (N, K), the sample weights, and each sample's class if it has one."""

    @abc.abstractmethod
    def _loss(self, dtype: Any, output: int | None = None) -> Loss:
        """The loss to fit with, or the one that a fitted `output` ended with."""

    @abc.abstractmethod
    def _errors_of(self, eta: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """How wrong each η, (N,) or (N, K), is for its responses, (N, K)."""

    @functools.cached_property
    def _joint(self) -> bool:
        """Whether the outputs are one model, and share all factors but one. `fit` sets it.

        Pickles and files of versions 1 and 2 lack it. In those, only classes under learned priors are one model.
        """
        return bool(self._parts) and len(getattr(self, "classes_", ())) > 2

    def _centres(self, data: Data) -> np.ndarray:
        """What to take from each response in float64, and give back to its intercept."""
        return np.zeros(data.responses.shape[1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "models_")

    @precise
    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None, covariates: Any = None) -> Self:
        """Tune whatever is left open on held-out folds, then fit all the samples.

        Parameters
        ----------
        X : array of shape (N, I_1, ..., I_D)
            A NumPy or JAX array, a memory map, an HDF5 or Zarr array, or the `X` of `read_dataset`.
        y : array of shape (N,), or (N, K) for a regressor with K targets
        groups : array of shape (N,), optional
            Samples of one group stay on one side of every split.
        sample_weight : array of shape (N,), optional
        covariates : array of shape (N, C), optional
            Ordinary predictors, whose coefficients are not penalised.
        """
        preparation = None if from_files(X) is None else Preparation(memory=self.memory, verbose=self.verbose)
        X = X if preparation is None else preparation.fit(X)._samples(X)
        data = self._checked(X, y, groups, sample_weight, covariates)
        dtype = working_dtype(data.X.dtype)
        settings, loss = self._settings(tuple(data.X.shape[1:]), dtype), self._loss(dtype)
        folds = self._folds(data, settings)
        if folds is not None and data.classes is not None and settings.is_tuned:
            checks.warn_of_unseen_classes(folds, data.classes, data.weights)
        resources = self._resources(dtype)
        watchers = subsample, spreads = novelty.Subsample(data.X.shape[1:], data.weights > 0), Spreads(data.weights > 0)
        checkpoint = self._scan(
            data, resources, watchers, (settings, loss, folds, self.fit_intercept, resources.memory)
        )
        centres = self._centres(data)
        with while_fitting(), progress_bar(self.verbose) as report:
            limits = novelty.learn_limits(
                subsample, data.groups, None if isinstance(self.cv, numbers.Integral | None) else folds
            )
            hooks = Hooks(report) if checkpoint is None else Hooks(report, checkpoint.record)
            bench = Workbench(
                data, centres, bool(self.fit_intercept), resources, hooks, announce if self.verbose else None
            )
            outputs, joint = bench.fit(loss, folds, settings)
        self._joint = joint
        self._adopt(outputs, data, centres)
        self._limits, self._spreads = limits, spreads.by_mode()
        names.record(self, X=X, y=y, covariates=covariates)
        new_samples.remember(self, preparation, data.X)
        if checkpoint is not None:
            checkpoint.remove()
        self._warn(outputs, data)
        return self

    def _checked(self, X: Any, y: Any, groups: Any, sample_weight: Any, covariates: Any) -> Data:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        names.check_indexes(X=X, y=y, groups=groups, sample_weight=sample_weight, covariates=covariates)
        X = checks.as_samples(X)
        count = X.shape[0]
        check_present(y, "y")
        y = np.asarray(y)
        checks.check_length(y, count, "y")
        responses, weights, classes = self._encode(y, checks.as_weights(sample_weight, count))
        covariates, groups = checks.as_covariates(covariates, count), checks.as_groups(groups, count)
        return Data(X, responses, weights, covariates, groups, classes)

    def _settings(self, shape: tuple[int, ...], dtype: Any) -> Settings:
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ValueError(f"tol must be None or a number that is not negative, but is {self.tol!r}.")
        penalties, nonneg = checks.penalties_of(self.penalty, self.nonneg, shape)
        if self.search == "greedy" and any(
            isinstance(asked, str) and asked in ("learned", "group", "scad", "mcp") for asked in penalties
        ):
            raise ValueError('The greedy search knows l1, tv, ridge and smooth only. Use search="path".')
        return Settings(
            penalties=penalties,
            nonneg=nonneg,
            ranks=checks.ranks_to_try(self.rank, shape, self._tucker),
            criterion=checks.check_choice(self.rank_criterion, ("cv", "bic", "bic_df"), "rank_criterion"),
            method=checks.check_choice(self.search, ("path", "greedy", "gradient"), "search"),
            max_sweeps=positive_integer(self.max_sweeps, "max_sweeps"),
            tol=default_tol(dtype) if self.tol is None else float(self.tol),
            seed=int(check_random_state(self.random_state).randint(2**31 - 1)),
            adapt_delta=getattr(self, "delta", None) is None,
            nests=self._nests,
            nonlinear=checks.asks_for_kernels(self.nonlinear, getattr(self, "loss", "squared"), self.fit_intercept),
        )

    def _has_folds(self, settings: Settings) -> bool:
        return self.cv is not None or settings.is_tuned or settings.nonlinear

    def _folds(self, data: Data, settings: Settings) -> Folds | None:
        strata = data.responses[:, 0] if data.classes is None else data.classes
        layout = strata, data.classes is not None, data.groups, data.weights > 0, settings.seed
        if self.cv is not None:
            return make_folds(self.cv, *layout)
        return default_folds(*layout, math.prod(data.X.shape)) if self._has_folds(settings) else None

    def _resources(self, dtype: np.dtype) -> Resources:
        memory = None if self.memory is None else parse_bytes(self.memory)
        return Resources(dtype, memory=memory, devices=chosen_devices(self.devices))

    def _scan(self, data: Data, resources: Resources, watchers: tuple, settings: Any) -> Checkpoint | None:
        """Check X, and in the same pass show it to the watchers and stamp it for the checkpoint."""
        dtype, memory = resources.dtype, resources.memory
        if self.checkpoint is None:
            checks.scan(data.X, dtype, memory, *watchers)
            return None
        of_samples = hashlib.sha256(repr((data.X.shape, str(data.X.dtype))).encode())
        checks.scan(
            data.X, dtype, memory, *watchers, lambda _, chunk: of_samples.update(np.ascontiguousarray(chunk).data)
        )
        return Checkpoint(self.checkpoint, (of_samples.hexdigest(), data[1:]), (str(dtype), settings))

    def _adopt(self, outputs: list[Fitted], data: Data, centres: np.ndarray) -> None:
        self.models_ = [output.model for output in outputs]
        self._parts = {index: list(output.parts) for index, output in enumerate(outputs) if output.parts}
        self._nonlinear = {index: one.nonlinear for index, one in enumerate(outputs) if one.nonlinear is not None}
        self.penalty_ = attributes.one_or_all([output.penalties for output in outputs])
        self.history_ = attributes.one_or_all([output.history for output in outputs])
        self.converged_ = all(output.converged for output in outputs)
        self.cv_results_ = attributes.table([output.rows for output in outputs])
        self.cv_decision_ = attributes.held_out(outputs, centres, len(data.responses))
        self._errors = None
        if self.cv_decision_ is not None:
            rows = held_out_rows(self.cv_decision_, data.weights)
            # A model that luck made bolder than its folds errs more than they do.
            eta, excess = self.cv_decision_[rows], np.squeeze([output.boldness - 1 for output in outputs])
            self._errors = self._errors_of(eta + excess * (eta - eta.mean(0)), data.responses[rows])
        self.metadata_: dict[str, Any] = {}

    def _warn(self, outputs: list[Fitted], data: Data) -> None:
        for index, output in enumerate(outputs):
            subject = "The fit" if len(outputs) == 1 else f"The fit of output {index}"
            unpenalised = all(map(is_unpenalised, output.penalties))
            if drifting := attributes.drifting_modes(output):
                message = (
                    f"{subject} has only tv or smooth on mode {drifting[0]}, under which a flat column costs nothing. "
                    "It may have no minimum, and drift in scale. Add a little ridge or l1."
                )
                warnings.warn(message, UserWarning, stacklevel=4)
            if not output.converged:
                advice = "add a penalty or lower the rank" if unpenalised else "raise tol, or lower the rank"
                message = f"{subject} did not converge in {self.max_sweeps} sweeps. Raise max_sweeps, {advice}."
                warnings.warn(message, ConvergenceWarning, stacklevel=4)
            ignores_samples = is_zero(output.model) and self._nonlinear_of(index) is None
            if ignores_samples and np.ptp(data.responses[data.weights > 0, index]) > 0:
                advice = (
                    "No candidate predicted held-out samples better, so X may say little about y."
                    if output.rows and output.rows[0]["step"] != "fixed"
                    else 'Weaken the penalty, drop nonneg, or let penalty="auto" choose.'
                )
                message = f"{subject} has only zero coefficients, so it ignores X. {advice}"
                warnings.warn(message, UserWarning, stacklevel=4)

    def _new_samples(self, X: Any) -> Any:
        check_is_fitted(self)
        X, shape = checks.as_samples(new_samples.prepared_for(self, X)), self.models_[0].shape
        if tuple(X.shape[1:]) != shape:
            message = f"The model takes samples of shape {shape}, but those of X have shape {tuple(X.shape[1:])}."
            raise ValueError(message + names.width_note(self, tuple(X.shape[1:]), shape))
        return X

    def is_unusual(self, X: Any) -> np.ndarray:
        """Which samples of X, (N, I_1, ..., I_D), are unlike the training data, and so unsafe to predict."""
        samples = self._new_samples(X)
        return novelty.are_unusual(self._limits, np.asarray(samples) if isinstance(samples, Array) else samples)

    def _predictor(self, X: Any, covariates: Any) -> np.ndarray:
        """η, (N, K), a chunk at a time and in float64."""
        names.check_indexes(X=X, covariates=covariates)
        X = self._new_samples(X)
        slopes = np.atleast_2d(self.covariate_coef_)
        covariates = checks.as_covariates(covariates, X.shape[0])[:, names.column_order(self, covariates, "covariates")]
        if covariates.shape[1] != slopes.shape[1]:
            raise ValueError(f"The model takes {slopes.shape[1]} covariates, but was given {covariates.shape[1]}.")
        coef = np.stack([dense(model).ravel() for model in self.models_], 1)
        eta = covariates @ slopes.T + self.intercept_
        for first, chunk in in_chunks(X):
            check_finite(chunk, "X", first)
            eta[first : first + len(chunk)] += chunk.reshape(len(chunk), -1).astype(float) @ coef
            if self._nonlinear:
                eta[first : first + len(chunk)] += self._nonlinear_predictor(chunk)
        return eta

    def _nonlinear_predictor(self, X: np.ndarray) -> np.ndarray:
        """g(X), (N, K), of prepared samples."""
        eta = np.zeros((len(X), len(self.models_)))
        for first, nonlinear in self._nonlinear.items():
            part = nonlinear(X)
            eta[:, first : first + part.shape[1]] = part
        return eta

    def _nonlinear_of(self, output: int) -> Nonlinear | None:
        return self._nonlinear.get(0 if self._joint and hasattr(self, "classes_") else output)

    def _check_scored(self, X: Any, y: Any, sample_weight: Any, covariates: Any) -> None:
        check_is_fitted(self)
        check_present(y, "y")
        check_present(sample_weight, "sample_weight")
        if covariates is None and sample_weight is not None:
            shape, wanted = np.asarray(sample_weight).shape, self.covariate_coef_.shape[-1]
            if wanted or math.prod(shape[1:]) > 1:
                raise ValueError(
                    f"The model takes {wanted} covariates, and score was given none, but a sample_weight of shape "
                    f"{shape}. Its third argument is sample_weight: pass covariates as covariates=."
                )
        names.check_indexes(X=X, y=y, sample_weight=sample_weight, covariates=covariates)

    def _per_output(self, value_of: Any) -> Any:
        check_is_fitted(self)
        values = [value_of(model) for model in self.models_]
        return values[0] if len(values) == 1 else np.stack(values)

    @property
    def coef_(self) -> np.ndarray:
        """The coefficient tensor, (I_1, ..., I_D), or (K, I_1, ..., I_D) for K outputs."""
        return self._per_output(dense)

    @property
    def intercept_(self) -> Any:
        """The intercept: a number, or (K,)."""
        return self._per_output(lambda model: float(model.intercept))

    @property
    def covariate_coef_(self) -> np.ndarray:
        """The covariates' coefficients, (C,) or (K, C)."""
        return self._per_output(lambda model: np.zeros(0) if model.covariate_coef is None else model.covariate_coef)

    @property
    def nonlinear_share_(self) -> Any:
        """How much of the held-out gain over a constant is owed to the nonlinear part: a number, or (K,)."""
        check_is_fitted(self)
        shares = [getattr(self._nonlinear_of(output), "share", 0.0) for output in range(len(self.models_))]
        return shares[0] if len(shares) == 1 else np.array(shares)

    @property
    def rank_(self) -> Any:
        """The rank, or a Tucker model's rank per mode. With several outputs, the largest."""
        check_is_fitted(self)
        ranks = np.max([[factor.shape[1] for factor in model.factors] for model in self.models_], 0).tolist()
        return tuple(ranks) if self._tucker else ranks[0]

    @property
    def factors_(self) -> list[np.ndarray]:
        """One matrix per mode, (I_d, R), or (K, I_d, R) with zeros where an output has a lower rank."""
        ranks = np.broadcast_to(self.rank_, len(self.models_[0].factors))

        def factor(model: Model, mode: int) -> np.ndarray:
            return attributes.zero_padded(model.factors[mode], (model.shape[mode], ranks[mode]))

        return [self._per_output(lambda model, mode=mode: factor(model, mode)) for mode in range(len(ranks))]

    @property
    def core_(self) -> np.ndarray:
        """A Tucker model's core, (R_1, ..., R_D), or (K, R_1, ..., R_D) padded like `factors_`."""
        if not self._tucker:
            raise AttributeError("Only a Tucker estimator has a core_.")
        return self._per_output(lambda model: attributes.zero_padded(model.core, self.rank_))

    @property
    def n_features_in_(self) -> int:
        """The length of the first mode, which is what scikit-learn counts."""
        check_is_fitted(self)
        return self.models_[0].shape[0]
