"""What a fitted regressor or classifier holds, and its linear predictor."""

import abc
import math
from typing import Any, ClassVar

import numpy as np
from jax import Array
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ..data.disk.chunks import in_chunks
from ..solve import Penalty
from ..solve.arguments import check_finite
from ..tensor.decomposition import dense
from ..tensor.kernels import Nonlinear
from ..tensor.meshes import without_mesh
from ..tensor.missing import check_present
from ..tensor.models import Model, with_rank
from ..tensor.outputs import longest_mode
from . import attributes, cv_results, new_samples
from .components import arrangement
from .components.scores import scores_of
from .inputs import checks, names
from .inputs.checks import Data
from .outputs import Fitted, Part
from .uncertainty import novelty
from .uncertainty.conformal import held_out_rows


class FittedEstimator(TransformerMixin, BaseEstimator, abc.ABC):
    _tucker: ClassVar[bool] = False

    nonneg: Any
    nonlinear: bool
    values: str | None

    # `saving/schema.py` lists what a fit leaves behind, for model files and pickles alike.
    # Whether the outputs are one model, and share all factors but one.
    _joint: bool
    # For each output that was fitted under learned priors, the models that were averaged.
    _parts: dict[int, list[Part]]
    # How wrong each held-out prediction was, if there were folds. Each class has a column, with NaN for the others.
    _errors: np.ndarray | None
    _limits: dict[str, Any] | None
    _spreads: list[np.ndarray] | None
    # Each nonlinear part, by the first of its outputs.
    _nonlinear: dict[int, Nonlinear]
    loadings_: np.ndarray | None

    @abc.abstractmethod
    def _errors_of(self, eta: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """How wrong each η, (N,) or (N, K), is for its responses, (N, K)."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "models_")

    def _output_groups(self) -> list[range]:
        """The outputs that share their components: all those of a joint model, or else each by itself."""
        count = len(self.models_)
        return [range(count)] if self._joint else [range(output, output + 1) for output in range(count)]

    def _set_models(self, models: list[Model]) -> None:
        self.models_ = models
        groups = ([models[output] for output in outputs] for outputs in self._output_groups())
        self.models_ = [model for group in groups for model in arrangement.heaviest_first(group)]

    def _penalties_of(self, output: int) -> list[Penalty]:
        return self.penalty_[output] if len(self.models_) > 1 else self.penalty_

    def _is_raised(self) -> bool:
        """Whether the classes' own factors were made nonnegative by adding the same to all."""
        return False

    def _unraised(self, models: list[Model]) -> list[Model]:
        """Models of all the outputs, or of one group of them, without what raising adds."""
        return arrangement.less_their_mean(models, longest_mode(models[0].shape)) if self._is_raised() else models

    def _cautions(self, output: int) -> list[str]:
        models = self._unraised(self.models_) if self._joint else [self.models_[output]]
        return arrangement.cautions(models, is_under_priors=output in self._parts)

    def _adopt(self, outputs: list[Fitted], data: Data, centres: np.ndarray) -> None:
        self._set_models([output.model for output in outputs])
        self._parts = {index: list(output.parts) for index, output in enumerate(outputs) if output.parts}
        self._nonlinear = {index: one.nonlinear for index, one in enumerate(outputs) if one.nonlinear is not None}
        self.penalty_ = attributes.one_or_all([output.penalties for output in outputs])
        self.history_ = attributes.one_or_all([output.history for output in outputs])
        self.converged_ = all(output.converged for output in outputs)
        self.cv_results_ = cv_results.table([output.rows for output in outputs])
        self.cv_decision_ = attributes.held_out(outputs, centres, len(data.responses))
        self._errors = None
        if self.cv_decision_ is not None:
            rows = held_out_rows(self.cv_decision_, data.weights)
            eta, excess = self.cv_decision_[rows], np.squeeze([output.boldness - 1 for output in outputs])
            self._errors = self._errors_of(eta + excess * (eta - eta.mean(0)), data.responses[rows])
        self.metadata_: dict[str, Any] = {}

    def _new_samples(self, X: Any) -> Any:
        check_is_fitted(self)
        X, shape = checks.as_samples(new_samples.prepared_for(self, X)), self.models_[0].shape
        if tuple(X.shape[1:]) != shape:
            message = f"The model takes samples of shape {shape}, but those of X have shape {tuple(X.shape[1:])}."
            raise ValueError(message + names.width_note(self, tuple(X.shape[1:]), shape))
        return X

    def is_unusual(self, X: Any) -> np.ndarray:
        """Which samples of X, (N, I_1, ..., I_D), are unlike the training data, and so unsafe to predict.

        Returns booleans, (N,). A model of under 10 samples, or of `as_estimator`, raises a `ValueError`.
        """
        samples = self._new_samples(X)
        return novelty.are_unusual(self._limits, np.asarray(samples) if isinstance(samples, Array) else samples)

    @without_mesh()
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

    @without_mesh()
    def transform(self, X: Any) -> np.ndarray:
        """Each sample's score on each component, (N, R), or (N, K, R) for K > 1 outputs.

        With the intercept and the covariates' part, a sample's scores sum to the linear part of its prediction, before
        any link. A Tucker model has a score for each entry of its core, in the order of `core_.ravel()`.
        """
        X = self._new_samples(X)
        models = [with_rank(model, self.rank_) for model in self.models_]
        parts = []
        for first, chunk in in_chunks(X):
            check_finite(chunk, "X", first)
            samples = chunk.astype(float)
            parts.append(np.stack([scores_of(model, samples) for model in models], 1))
        scores = np.concatenate(parts)
        return scores[:, 0] if len(models) == 1 else scores

    @available_if(lambda self: len(getattr(self, "models_", ())) < 2)
    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of `transform`'s columns. The scores of several outputs have no columns, and stay an array."""
        count = int(np.prod(self.rank_))
        names.input_features(self, input_features)
        return np.array([f"component{number}" for number in range(1, count + 1)], object)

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
