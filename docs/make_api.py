"""Write api.md from the docstrings of the public names."""

import inspect
from pathlib import Path
from typing import Any

import nsktr_jax as nk
from nsktr_jax import plots

PAGE = Path(__file__).with_name("api.md")
METHODS = {
    "KruskalRegressor": ("fit", "predict", "score"),
    "KruskalClassifier": ("predict", "predict_proba", "decision_function", "score"),
    "Preparation": ("fit", "transform"),
    "UnrolledSolver": ("train",),
}
RESULTS = {"fit", "solve_block", "bootstrap", "tune_by_gradient", "open_cube", "read_dataset"}


def signature(own: Any) -> str:
    parameters = inspect.signature(own.__init__ if inspect.isclass(own) else own).parameters.values()
    bare = [item.replace(annotation=item.empty) for item in parameters if item.name != "self"]
    return str(inspect.Signature(bare)).replace(
        repr(nk.monte_carlo.__wrapped__.__kwdefaults__["score"]), "estimation_error"
    )


def entry(name: str, own: Any, level: int = 2) -> str:
    text = f"{name}{signature(own)}\n\n{inspect.getdoc(own)}"
    if name in RESULTS:
        text += f"\n\n{inspect.getdoc(own.__annotations__['return'])}"
    methods = (entry(f"{name}.{method}", getattr(own, method), 3) for method in METHODS.get(name, ()))
    return "\n".join([f"{'#' * level} {name}\n\n```text\n{text}\n```\n", *methods])


def page() -> str:
    entries = [entry(name, getattr(nk, name)) for name in nk.__all__]
    entries += [entry(f"plots.{name}", getattr(plots, name)) for name in plots.__all__]
    return "\n".join(["# API\n\nThe public names of `nsktr_jax`. `make_api.py` writes this page.\n", *entries])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
