"""How the regressors and classifiers are fitted."""

import abc
import hashlib
import math
import numbers
import warnings
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from ..data.disk.sizes import parse_bytes
from ..data.disk.watch import watch_of
from ..data.samples.collection import from_files
from ..data.samples.footprints import Footprints, Replicates, footprints_of
from ..data.samples.replicates import refuse_classes_as_groups
from ..data.scene.spatial_folds import spatial_folds, spatial_groups
from ..data.tables.kinds import check_not_ids
from ..experiments.searches import gradient_table, greedy_table
from ..solve import Host
from ..solve.arguments import default_tol, positive_integer
from ..solve.losses import Loss
from ..solve.penalty import is_unpenalised
from ..tensor.compiling import while_fitting
from ..tensor.components import is_zero
from ..tensor.decomposition import dense
from ..tensor.meshes import without_mesh
from ..tensor.missing import check_present
from ..tensor.precision import precise, working_dtype
from ..tune.arguments import as_penalties, as_ranks
from ..tune.bic import CRITERIA
from ..tune.families.candidates import path_table
from ..tune.finish import Limits
from ..tune.folds import DEFAULT_FOLDS, Folds, default_folds, fair, luck_matters, make_folds
from ..tune.plan import Settings
from . import attributes, new_samples
from .components.loadings import loadings_of
from .fitted import FittedEstimator
from .inputs import checks, names
from .inputs.checks import Data
from .outputs import Fitted
from .preparation import Preparation
from .runtime.checkpoint import Checkpoint, claimed
from .runtime.compilation import make_room_for_programs
from .runtime.placing import chosen_devices, on_host_if_cheap
from .runtime.progress import progress_bar
from .spreads import Spreads
from .training import Job, Resources, Workbench
from .uncertainty import novelty

_SEARCHES = {"path": path_table, "greedy": greedy_table, "gradient": gradient_table}
_LONGEST_HISTORY = 10_000


class TensorEstimator(FittedEstimator):
    # For a caller that only chooses by `cv_decision_`, and so has no need of outer folds.
    _keeps_tuning_predictions = False

    rank: Any
    penalty: Any
    fit_intercept: bool
    random_state: Any
    cv: Any
    outer_folds: bool | str
    search: str
    rank_criterion: str
    max_sweeps: int
    tol: float | None
    memory: int | str | None
    devices: int | str | None
    checkpoint: Any
    values: str | None
    verbose: bool

    @abc.abstractmethod
    def _encode(self, y: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The responses, (N, K), the sample weights, and each sample's class if it has one."""

    @abc.abstractmethod
    def _loss(self, dtype: Any, output: int | None = None) -> Loss:
        """The loss to fit with, or the one that a fitted `output` ended with."""

    def _centres(self, data: Data) -> np.ndarray:
        """What to take from each response in float64, and give back to its intercept."""
        return np.zeros(data.responses.shape[1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    @precise
    def fit(self, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None, covariates: Any = None) -> Self:
        """Tune whatever is left open on held-out folds, then fit the tensor model to all the samples.

        Of very many samples, a subsample of 1,024 to 32,768 is tuned on, and any kernels are fitted to that.

        Parameters
        ----------
        X : array of shape (N, I_1, ..., I_D)
            A NumPy or JAX array, a memory map, an HDF5 or Zarr array, or the `X` of `read_dataset`.
            Unless `cv` names its own folds, they keep that data set's groups whole, and no training patch of a scene
            overlaps a held-out one.
        y : array of shape (N,), or (N, K) for a regressor with K targets
        groups : array of shape (N,), optional
            Samples of one group stay on one side of every split.
        sample_weight : array of shape (N,), optional
        covariates : array of shape (N, C), optional
            Ordinary predictors, whose coefficients are not penalised.
        """
        make_room_for_programs()
        with without_mesh(), claimed(self.checkpoint) as checkpoint, watch_of(X):
            preparation = None if from_files(X) is None else Preparation(memory=self.memory, verbose=self.verbose)
            X = X if preparation is None else preparation.fit(X)._samples(X)
            data = self._checked(X, y, groups, sample_weight, covariates)
            with watch_of(data.X):
                outputs = self._train(data, checkpoint)
            names.record(self, X=X, y=y, covariates=covariates)
            new_samples.remember(self, preparation)
            self._warn(outputs, data)
        return self

    def _train(self, data: Data, checkpoint: Checkpoint | None) -> list[Fitted]:
        dtype = working_dtype(data.X.dtype)
        job, loss = self._job(data, dtype), self._loss(dtype)
        dealt = self._folds(data, job)
        folds = self._fair(dealt, data)
        if dealt is not None and folds is not None and data.classes is not None:
            checks.warn_of_unseen_classes(dealt, folds, data.classes, data.weights)
        resources = self._resources(dtype)
        subsample = novelty.Subsample(data.X.shape[1:], data.weights > 0)
        spreads = Spreads(data.weights > 0)
        self._scan(data, resources, (subsample, spreads), checkpoint, (job, loss, folds))
        centres = self._centres(data)
        are_random = data.footprints is None and isinstance(self.cv, numbers.Integral | None)
        with while_fitting(), progress_bar(self.verbose) as report:
            limits = novelty.learn_limits(subsample, data.groups, None if are_random else folds)
            host = Host(report, None if checkpoint is None else checkpoint.record)
            outputs, joint = Workbench(data, centres, job.settings.intercept, resources, host).fit(loss, folds, job)
        self._joint = joint
        self._adopt(outputs, data, centres)
        if not (self.outer_folds or self._keeps_tuning_predictions):
            # Whoever skips the outer folds gets no scores from the folds that tuned the model in their place.
            self.cv_decision_ = self._errors = None
        self._limits, self._spreads = limits, spreads.by_mode()
        self.loadings_ = self._loadings(data, resources.memory)
        return outputs

    def _loadings(self, data: Data, memory: int | None) -> np.ndarray:
        coef = np.stack([dense(model) for model in self._unraised(self.models_)])
        found = loadings_of(data, coef, np.atleast_2d(self.covariate_coef_), memory)
        return found[0] if len(found) == 1 else found

    def _checked(self, X: Any, y: Any, groups: Any, sample_weight: Any, covariates: Any) -> Data:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        names.check_indexes(X=X, y=y, groups=groups, sample_weight=sample_weight, covariates=covariates)
        footprints = footprints_of(X)
        if isinstance(footprints, Replicates):
            if groups is None and isinstance(self.cv, numbers.Integral | None):
                groups = footprints.groups
            footprints = None
        X = on_host_if_cheap(checks.as_samples(X))
        count = X.shape[0]
        check_present(y, "y")
        y = np.asarray(y)
        checks.check_length(y, count, "y")
        responses, weights, classes = self._encode(y, checks.as_weights(sample_weight, count))
        covariates, groups = checks.as_covariates(covariates, count), checks.as_groups(groups, count)
        return Data(X, responses, weights, covariates, groups, classes, footprints)

    def _settings(self, shape: tuple[int, ...]) -> Settings:
        penalties, nonneg = as_penalties(self.penalty, self.nonneg, shape)
        settings = Settings(
            penalties=penalties,
            nonneg=nonneg,
            ranks=as_ranks(self.rank, shape, self._tucker),
            intercept=bool(self.fit_intercept),
            adapts_threshold=getattr(self, "delta", None) is None,
            recorded=min(positive_integer(self.max_sweeps, "max_sweeps"), _LONGEST_HISTORY),
            criterion=checks.check_choice(self.rank_criterion, ("cv", *CRITERIA), "rank_criterion"),
            tabulate=_SEARCHES[checks.check_choice(self.search, tuple(_SEARCHES), "search")],
            learns=self.search != "greedy",
            nonlinear=checks.asks_for_kernels(self.nonlinear, getattr(self, "loss", "squared"), self.fit_intercept),
        )
        if self.search == "greedy" and settings.modes_with("learned", "smooth", "group", "scad", "mcp"):
            raise ValueError('The greedy search tunes l1, tv and ridge only. Use search="path".')
        return settings

    def _job(self, data: Data, dtype: Any) -> Job:
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol >= 0):
            raise ValueError(f"tol must be None or a number that is not negative, but is {self.tol!r}.")
        if self.values is not None:
            checks.check_choice(self.values, ("stored", "physical"), "values")
        settings = self._settings(tuple(data.X.shape[1:]))
        tol = np.dtype(dtype).type(default_tol(dtype) if self.tol is None else self.tol)
        random = check_random_state(self.random_state)
        return Job(
            settings=settings,
            limits=Limits(tol, np.int32(min(self.max_sweeps, np.iinfo(np.int32).max))),
            # A whole number is the seed itself, so that the folds are those of `fit_cv` and of `Dataset.splits`.
            seed=int(self.random_state)
            if isinstance(self.random_state, numbers.Integral)
            else random.randint(2**31 - 1),
            outer_folds=self._has_outer_folds(data),
            # Gradients are taken through fits of one output.
            keeps_outputs_apart=self.search == "gradient",
        )

    def _has_outer_folds(self, data: Data) -> bool:
        if isinstance(self.outer_folds, bool | np.bool_):
            return bool(self.outer_folds)
        if not (isinstance(self.outer_folds, str) and self.outer_folds == "auto"):
            raise ValueError(f'outer_folds must be True, False or "auto", not {self.outer_folds!r}.')
        return luck_matters(data.weights)

    def _fair(self, folds: Folds | None, data: Data) -> Folds | None:
        if folds is None or data.classes is None:
            return folds
        labels = data.responses.T if data.responses.shape[1] > 1 else data.responses[:, 0]
        return folds._replace(test=fair(folds._replace(train=folds.train * data.weights), labels).test).in_use()

    def _folds(self, data: Data, job: Job) -> Folds | None:
        if self.cv is None and not (job.settings.is_tuned or job.settings.nonlinear):
            return None
        if data.classes is not None and isinstance(self.cv, numbers.Integral | None):
            check_not_ids(data.classes[data.weights > 0], "y")
            refuse_classes_as_groups(data.groups, data.classes)
        strata = data.responses[:, 0] if data.classes is None else data.classes
        if data.footprints is not None and isinstance(self.cv, numbers.Integral | None):
            return self._scene_folds(data, data.footprints, strata, job.seed)
        layout = strata, data.classes is not None, data.groups, data.weights > 0, job.seed
        if self.cv is not None:
            return make_folds(self.cv, *layout)
        return default_folds(*layout, math.prod(data.X.shape))

    def _scene_folds(self, data: Data, footprints: Footprints, strata: np.ndarray, seed: int) -> Folds:
        """Folds that hold out whole groups or blocks, and train on no patch that overlaps a held-out one."""
        count = DEFAULT_FOLDS if self.cv is None else int(self.cv)
        if count < 2:
            raise ValueError(f"cv must be at least 2 folds, but is {count}.")
        groups = spatial_groups(footprints) if data.groups is None else data.groups
        used = data.weights > 0
        rows = np.flatnonzero(used)
        parts = spatial_folds(footprints.taken(rows), groups[rows], strata[rows], count, seed)
        splits = [(rows[train], rows[test]) for train, test in parts]
        return make_folds(splits, strata, data.classes is not None, groups, used, seed)

    def _resources(self, dtype: np.dtype) -> Resources:
        memory = None if self.memory is None else parse_bytes(self.memory)
        return Resources(dtype, memory=memory, devices=chosen_devices(self.devices))

    def _scan(
        self, data: Data, resources: Resources, watchers: tuple, checkpoint: Checkpoint | None, settings: Any
    ) -> None:
        """Check X, and in the same pass show it to the watchers and stamp it for the checkpoint."""
        dtype, memory = resources.dtype, resources.memory
        if checkpoint is None:
            checks.scan(data.X, dtype, memory, *watchers)
            return
        of_samples = hashlib.sha256(repr((data.X.shape, str(data.X.dtype))).encode())
        checks.scan(
            data.X, dtype, memory, *watchers, lambda _, chunk: of_samples.update(np.ascontiguousarray(chunk).data)
        )
        checkpoint.begin((of_samples.hexdigest(), data[1:]), (str(dtype), memory, settings))

    def _warn(self, outputs: list[Fitted], data: Data) -> None:
        groups = self._output_groups()
        for first, *_ in groups:
            for caution in self._cautions(first):
                subject = "" if len(groups) == 1 else f"Output {first}: "
                warnings.warn(subject + caution, UserWarning, stacklevel=4)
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
            # Classes' scores count only against each other, so one of them may well be zero.
            rivals = outputs if self._joint and data.classes is not None else [output]
            ignores_samples = all(is_zero(one.model) for one in rivals) and self._nonlinear_of(index) is None
            if ignores_samples and np.ptp(data.responses[data.weights > 0, index]) > 0:
                advice = (
                    "No candidate predicted held-out samples better, so X may say little about y."
                    if output.rows and output.rows[0]["step"] != "fixed"
                    else 'Weaken the penalty, drop nonneg, or let penalty="auto" choose.'
                )
                message = f"{subject} has only zero coefficients, so it ignores X. {advice}"
                warnings.warn(message, UserWarning, stacklevel=4)
