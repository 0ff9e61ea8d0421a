"""Low-rank tensor regression with sparse, piecewise-constant, smooth or nonnegative modes.

The public API is the names below, and the module `nsktr_jax.plots`. Everything else may change.
"""

from .data.formats.opening import open_cube, read_cube
from .data.reading import read_dataset
from .estimators.classifiers import KruskalClassifier, TuckerClassifier
from .estimators.conversion import as_estimator
from .estimators.maps import predict_map
from .estimators.preparation import Preparation
from .estimators.rank import suggest_rank
from .estimators.regressors import KruskalRegressor, TuckerRegressor
from .estimators.runtime.compilation import keep_compiled_programs
from .estimators.runtime.placing import shard_samples
from .estimators.saving import pickles as _pickles
from .estimators.saving.persistence import load, save
from .estimators.saving.pickles import _restore as _restore
from .estimators.uncertainty.bootstrap import bootstrap
from .experiments.gradient import tune_by_gradient
from .experiments.monte_carlo import monte_carlo
from .experiments.paths import penalty_path
from .experiments.signals import make_signal
from .experiments.simulation import simulate
from .experiments.unrolled import UnrolledSolver
from .solve import MCP, SCAD, Group, Loss, Penalty, Prior, fit, leave_one_out
from .solve.lone_block import solve_block
from .solve.portable import _blank as _blank
from .solve.terms import Term
from .tensor.design import mttkrp
from .tensor.models import Kruskal, Tucker
from .tensor.outputs import MultiOutput
from .tune.fit_cv import fit_cv

# Pickles name `_restore` and `_blank` in this module, so that all others are free to move.
_pickles.register()

__version__ = "0.1.0"
__all__ = [
    "MCP",
    "SCAD",
    "Group",
    "Kruskal",
    "KruskalClassifier",
    "KruskalRegressor",
    "Loss",
    "MultiOutput",
    "Penalty",
    "Preparation",
    "Prior",
    "Term",
    "Tucker",
    "TuckerClassifier",
    "TuckerRegressor",
    "UnrolledSolver",
    "as_estimator",
    "bootstrap",
    "fit",
    "fit_cv",
    "keep_compiled_programs",
    "leave_one_out",
    "load",
    "make_signal",
    "monte_carlo",
    "mttkrp",
    "open_cube",
    "penalty_path",
    "predict_map",
    "read_cube",
    "read_dataset",
    "save",
    "shard_samples",
    "simulate",
    "solve_block",
    "suggest_rank",
    "tune_by_gradient",
]
