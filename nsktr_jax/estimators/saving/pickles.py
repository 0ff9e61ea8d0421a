"""Pickles of the public objects. They hold the saved state, and name no module of ours but `nsktr_jax` itself."""

import copyreg
from typing import Any

from ...solve import Loss
from ...solve.portable import _blank
from ...solve.terms import Term
from ..preparation import Preparation
from . import migrations, schema
from .schema import VERSION, State


def _restore(version: int, name: str, state: State, subclass: type | None = None) -> Any:
    """Pickles call this by name, so its name and its arguments must stay."""
    migrations.check_version(version, "This pickle")
    return schema.from_state(name, migrations.upgraded(version, name, state), subclass)


def _reduce(instance: Any) -> tuple:
    name = schema.name_of(instance)
    assert name is not None
    attributes = instance.__getstate__() or {}
    subclass = None if type(instance) is schema.CLASSES[name] else type(instance)
    # What a user, a subclass or scikit-learn has set is pickled in the usual way, beside the state.
    others = {key: value for key, value in attributes.items() if key not in schema.ENTRIES[name].values()}
    return _restore, (VERSION, name, schema.to_state(name, attributes), subclass), others


def register() -> None:
    """Most of these classes lie in layers that cannot import the schema, so all are given their pickling here."""
    for kind in schema.PYTREES.values():
        copyreg.pickle(kind, _reduce)
    estimators = (*schema.ESTIMATORS.values(), Preparation)
    for kind in estimators:
        # Unlike an entry in copyreg, a method reaches subclasses.
        kind.__reduce__ = _reduce  # type: ignore[method-assign]
    # Pickle finds a function, or the base of a script's class, by its module.
    for named in (_restore, _blank, Loss, Term, *estimators):
        named.__module__ = "nsktr_jax"
    migrations.accept_old_pickles()
