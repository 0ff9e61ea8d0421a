"""What `nsktr fit` keeps in a model's `metadata_`, and how a fitted model is put into words."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..estimators.components.arrangement import column_sizes
from ..estimators.mode_scales import mode_scales
from ..estimators.preparation import Preparation
from ..estimators.saving.rows import COMMAND_MARK, is_from_command, summary_of
from ..evaluation.scores import Score, label_texts
from ..solve.penalty import Penalty, named_weights
from ..solve.terms import Prior
from ..tensor.models import rank_of
from ..tensor.outputs import longest_mode

_MEANINGS = {
    "l1": "sparse",
    "tv": "piecewise constant",
    "ridge": "kept small",
    "group": "sparse in all components at once",
    "scad": "sparse, with large entries spared",
    "mcp": "sparse, with large entries spared",
}


@dataclass(eq=False)
class Record:
    """A model that was saved from Python has only made-up names."""

    targets: list[str]
    from_folder: bool = False
    one_hot: dict[str, list[str]] = field(default_factory=dict)
    covariate_names: list[str] = field(default_factory=list)
    covariate_levels: dict[str, list[str] | None] = field(default_factory=dict)
    # The training targets. A file holds their summary instead, unless it keeps the rows.
    observed: np.ndarray | None = None
    summary: dict[str, Any] | None = None
    scores: list[Score] = field(default_factory=list)
    peers: dict[str, list[Score]] = field(default_factory=dict)
    validation: str = ""
    seconds: float | None = None
    settings: dict[str, str] = field(default_factory=dict)
    # Of a model of patches: its training scene's height and width, and a small map of it if the rows are kept.
    scene_size: list[int] | None = None
    map: np.ndarray | None = None
    # Of a model of whole objects: a few cubes' masks, small, and their brightness if the rows are kept.
    masks: list[np.ndarray] = field(default_factory=list)
    pictures: list[np.ndarray] = field(default_factory=list)
    # The names and colours that its labels gave the classes.
    legend: tuple[dict, dict] = ({}, {})

    def to_metadata(self, preparation: Preparation) -> dict[str, Any]:
        plain = {
            "wavelengths": preparation.wavelengths_,
            "scores": [score._asdict() for score in self.scores],
            "peers": {name: [score._asdict() for score in scores] for name, scores in self.peers.items()},
        }
        return COMMAND_MARK | vars(self) | plain

    @classmethod
    def of(cls, estimator: Any) -> "Record":
        metadata, models = estimator.metadata_, estimator.models_
        if not is_from_command(metadata):
            count = 1 if is_classifier(estimator) else len(models)
            targets = ["y"] if count == 1 else [f"y{index}" for index in range(count)]
            covariates = [f"covariate {index}" for index in range(estimator.covariate_coef_.shape[-1])]
            return cls(targets, covariate_names=covariates)
        try:
            stored: Any = {entry.name: metadata[entry.name] for entry in fields(cls)}
            stored["summary"] = summary_of(estimator)
            stored["scores"] = [Score(**score) for score in stored["scores"]]
            stored["peers"] = {name: [Score(**score) for score in scores] for name, scores in stored["peers"].items()}
        except (LookupError, TypeError, AttributeError) as error:
            raise ValueError(f"The model's metadata is not as nsktr fit wrote it: {error!r}.") from None
        return cls(**stored)

    def output_names(self, estimator: Any) -> list[str]:
        """What each of the estimator's `models_` predicts."""
        if not is_classifier(estimator):
            return self.targets
        labels = label_texts(estimator.classes_)
        return [f"{self.targets[0]} = {label}" for label in labels[-len(estimator.models_) :]]


def shape_text(shape: Any) -> str:
    return " x ".join(map(str, np.atleast_1d(shape)))


def _weight_text(weight: np.ndarray) -> str:
    """Two figures, with 240 not written as 2.4e+02. A weight per row is too long to show."""
    return "" if weight.ndim else f"={float(format(weight, '.2g')):g}"


def penalty_text(penalty: Penalty | None) -> str:
    penalty = penalty or Penalty()
    weights = {name: np.asarray(weight) for name, weight in named_weights(penalty)}
    terms = [name + _weight_text(weight) for name, weight in weights.items() if weight.any() and name != "prior"]
    terms += [f"learned ({term.description})" for term in penalty.terms if isinstance(term, Prior)]
    return ("+".join(terms) or "none") + " nonneg" * penalty.nonneg


def penalty_words(penalty: Penalty) -> str:
    """What a penalty assumes of a factor, for someone who does not know the terms' names."""
    weights = {name: np.asarray(weight) for name, weight in named_weights(penalty)}
    words = [
        _MEANINGS.get(name, name) + (f" (weight {_weight_text(weight)[1:]})" if not weight.ndim else "")
        for name, weight in sorted(weights.items(), key=lambda item: item[0] == "ridge")
        if weight.any() and name != "prior"
    ]
    words += [f"learned from the data: {term.description}" for term in penalty.terms if isinstance(term, Prior)]
    return ", ".join([*words, *["never negative"] * penalty.nonneg]) or "nothing"


def _dead_text(estimator: Any, output: int) -> str:
    if estimator._tucker:
        return ""
    dead = np.count_nonzero(
        column_sizes(estimator.models_ if estimator._joint else [estimator.models_[output]])[0] == 0
    )
    return f", of which {dead} {'is' if dead == 1 else 'are'} zero" if dead else ""


def output_facts(estimator: Any, output: int) -> dict[str, str]:
    """One output's rank, its penalty on each mode, and what any kernels gave."""
    rank, parts = shape_text(rank_of(estimator.models_[output])), estimator._parts.get(output, ())
    if len(parts) > 1 and rank != "1":
        low = " and ".join(sorted({f"rank {part['rank']}" for part in parts if part["rank"]}))
        average = f"an average of {len(parts)} models, of {low + ' and ' if low else ''}full rank"
        if parts[0]["is_cut"]:
            average = f"cut from {average}, within 1 % of its held-out loss"
        rank += f" ({average})"
    facts = {
        "Rank": rank + _dead_text(estimator, output),
        "Penalty": ", ".join(map(penalty_text, estimator._penalties_of(output))),
    }
    if estimator._is_raised():
        name = mode_scales(estimator)[longest_mode(estimator.models_[0].shape)].name
        facts["Raised"] = (
            f"To be nonnegative, the weights were raised until the lowest class is 0 at each {name}. "
            "Those zeros are not sparsity: read the differences between classes."
        )
    if estimator.nonlinear:
        found = estimator._nonlinear_of(output)
        gain = "no kernel helps" if found is None else f"{100 * found.share:.0f} % of the held-out gain over a constant"
        facts["Nonlinear"] = gain
    return facts


def model_text(estimator: Any) -> str:
    if is_classifier(estimator):
        return f"{type(estimator).__name__}, {len(estimator.classes_)} classes"
    level = f" at {estimator.quantile:g}" * (estimator.loss == "quantile")
    return f"{type(estimator).__name__}, {estimator.loss} loss{level}"
