"""Saved states as JSON. All but a scalar or a list becomes {tag: content}, and arrays are kept beside it by name."""

import dataclasses
import inspect
import os
from typing import Any

import jax
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr
from sklearn import model_selection

from ...solve import Loss
from ...solve.terms import Term
from . import migrations, schema
from .schema import State

Arrays = dict[str, np.ndarray]

_SPLITTERS = {
    name: kind
    for name, kind in inspect.getmembers(model_selection, inspect.isclass)
    if hasattr(kind, "split") and not inspect.isabstract(kind)
}


def encode(value: Any, arrays: Arrays) -> Any:
    """The value as JSON, with its arrays added to `arrays`."""
    if isinstance(value, np.generic):
        if value.dtype.kind not in "biufU" or isinstance(value, np.longdouble):
            return {"scalar": _encode_array(np.asarray(value), arrays)}
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, list | range):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": [encode(list(item), arrays) for item in value.items()]}
    if isinstance(value, np.ndarray | jax.Array):
        return _encode_array(value, arrays)
    if isinstance(value, np.random.RandomState):
        return {"RandomState": encode(value.get_state(), arrays)}
    name = type(value).__name__
    return {name: {entry: encode(item, arrays) for entry, item in _state_of(value, name).items()}}


def _state_of(value: Any, name: str) -> State:
    if type(value) is schema.CLASSES.get(name):
        return schema.to_state(name, vars(value))
    if type(value) is _SPLITTERS.get(name):
        # A repeated splitter keeps some of its arguments in a dict.
        held = getattr(value, "cvargs", {}) | vars(value)
        return {argument: held[argument] for argument in inspect.signature(type(value)).parameters}
    if isinstance(value, Loss | Term):
        raise ValueError(f"{name} is code of your own, and a model file holds data only. Pickle this estimator instead")
    raise ValueError(f"a value of type {name} is not data. Use numbers, text, lists, dicts and arrays")


def _fits_npy(dtype: Any) -> bool:
    """NumPy would pickle some types, and write others, such as bfloat16, as nameless bytes."""
    return isinstance(dtype, np.dtype) and not dtype.hasobject and descr_to_dtype(dtype_to_descr(dtype)) == dtype


def _encode_array(array: Any, arrays: Arrays) -> Any:
    if np.ma.isMA(array):
        raise ValueError("a masked array would lose its mask. Keep its data and its mask as two arrays")
    if array.dtype == object:
        return {"objects": [list(array.shape), encode(list(array.flat), arrays)]}
    if array.dtype == np.dtypes.StringDType():
        return {"strings": [list(array.shape), list(array.flat)]}
    if not _fits_npy(array.dtype):
        raise ValueError(f"a model file cannot hold an array of type {array.dtype}")
    name = f"array_{len(arrays)}"
    arrays[name] = np.asarray(array)
    return {"array": name}


def decode(value: Any, arrays: Arrays, version: int) -> Any:
    """What `encode` was given. The states of public objects are upgraded from this version."""
    if isinstance(value, list):
        return [decode(item, arrays, version) for item in value]
    if not isinstance(value, dict):
        return value
    [(tag, content)] = value.items()
    if tag in schema.CLASSES or tag in _SPLITTERS:
        state = {entry: decode(item, arrays, version) for entry, item in content.items()}
        return _SPLITTERS[tag](**state) if tag in _SPLITTERS else _public_object(tag, state, version)
    content = decode(content, arrays, version)
    match tag:
        case "array":
            return arrays[content]
        case "scalar":
            return content[()]
        case "tuple":
            return tuple(content)
        case "dict":
            return dict(content)
        case "objects":
            shape, items = content
            return np.fromiter(items, object).reshape(shape)
        case "strings":
            shape, items = content
            return np.array(items, np.dtypes.StringDType()).reshape(shape)
        case "RandomState":
            generator = np.random.RandomState()
            generator.set_state(content)
            return generator
    raise ValueError(f"it holds a value of the unknown kind {tag!r}")


def _public_object(name: str, state: State, version: int) -> Any:
    state = migrations.upgraded(version, name, state)
    missing = schema.ENTRIES[name].keys() - schema.OPTIONAL - state.keys()
    if missing:
        raise ValueError(f"its {name} lacks {', '.join(sorted(missing))}")
    instance = schema.from_state(name, state)
    # A copy runs the checks of the constructor.
    return dataclasses.replace(instance) if name in schema.PYTREES else instance
