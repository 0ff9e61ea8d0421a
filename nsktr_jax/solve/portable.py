"""The base of the classes that users subclass, which keeps their fields in worker processes."""

import dataclasses
import functools
from typing import Any, Self

import equinox as eqx
import jax


@functools.cache
def _with_all_fields(kind: Any) -> Any:
    """cloudpickle creates a script's class empty and fills it in later, when Equinox has registered it without fields.

    A subclass is registered with all of them.
    """
    names, probe = {field.name for field in dataclasses.fields(kind)}, object.__new__(kind)
    vars(probe).update(dict.fromkeys(names, 0))
    if names <= vars(jax.tree.map(lambda leaf: leaf, probe)).keys():
        return kind
    return type(kind)(kind.__name__, (kind,), {"__module__": kind.__module__, "__init__": kind.__init__, "_for": kind})


class Portable(eqx.Module):
    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        return super().__new__(_with_all_fields(cls))

    def __reduce__(self) -> tuple:
        return _blank, (vars(type(self)).get("_for", type(self)),), vars(self)


def _blank(kind: Any) -> Portable:
    return object.__new__(_with_all_fields(kind))
