"""Nested records as JSON, with their arrays set aside for a safetensors file.

Field names are the stored format. A field that a file lacks takes its default, which is how files from earlier
releases stay readable. A part is stored under its registered name, which is only ever looked up, never imported.
"""

import dataclasses
import sys
import types
import typing
from typing import Any

import jax.numpy as jnp
import numpy as np

from jasr.runtime.registry import Part, name_of, parts_of

Arrays = dict[str, np.ndarray]


class MissingPart(Exception):
    """A stored part is not registered. The arguments are its seam (the kind of part) and its name."""


def _annotations(kind: type) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind)}
    names = getattr(kind, "_fields", None)
    return None if names is None else {name: kind.__annotations__.get(name) for name in names}


def to_json(value: Any, arrays: Arrays, name: str) -> Any:
    """Converts `value` to JSON. Its arrays are moved to `arrays`, keyed by their dotted path from `name`."""
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        while name in arrays:  # Dictionary keys that contain dots can give two arrays the same path.
            name += "'"
        arrays[name] = np.array(value, order="C")
        if value.dtype != jnp.bfloat16:
            return {"$array": name}
        arrays[name] = arrays[name].view(np.uint16)  # safetensors cannot give it back to NumPy.
        return {"$array": name, "bfloat16": True}
    if (fields := _annotations(type(value))) is not None:
        mark = {"$part": f"{value.seam}:{name_of(value, value.seam)}"} if isinstance(value, Part) else {}
        value = mark | {field: getattr(value, field) for field in fields}
    if isinstance(value, dict) and any(isinstance(key, int) for key in value):  # JSON's keys are strings.
        return {"$items": [[key, to_json(item, arrays, f"{name}.{key}")] for key, item in value.items()]}
    if isinstance(value, dict):
        return {key: to_json(item, arrays, f"{name}.{key}") for key, item in value.items()}
    if isinstance(value, tuple | list):
        items = [to_json(item, arrays, f"{name}.{index}") for index, item in enumerate(value)]
        return items if isinstance(value, tuple) else {"$list": items}
    return value


def _field_type(kind: type, name: str) -> Any:
    """A field's type, evaluating a string annotation in its module. Arrays and parts load even if that fails."""
    annotation = (_annotations(kind) or {})[name]
    text = getattr(annotation, "__forward_arg__", annotation)
    try:
        return eval(text, vars(sys.modules[kind.__module__])) if isinstance(text, str) else annotation
    except (KeyError, NameError):
        return Any


def from_json(kind: Any, value: Any, arrays: Arrays) -> Any:
    """Rebuilds a value of the annotated type `kind`."""
    if not isinstance(value, dict | list):
        return value
    origin, arguments = typing.get_origin(kind), typing.get_args(kind) or (Any,)
    if origin in (types.UnionType, typing.Union):
        return from_json(arguments[0], value, arrays)
    if isinstance(value, list):
        return tuple(from_json(arguments[0], item, arrays) for item in value)
    if isinstance(value.get("$list"), list):
        return list(from_json(kind, value["$list"], arrays))
    if isinstance(value.get("$items"), list):
        return {key: from_json(arguments[-1], item, arrays) for key, item in value["$items"]}
    if isinstance(value.get("$array"), str):
        return (
            arrays[value["$array"]].view(jnp.bfloat16) if value.get("bfloat16") else arrays[value["$array"]]
        )
    if isinstance(value.get("$part"), str):
        seam, name = value["$part"].split(":")
        if not (kind := parts_of(seam).get(name)):
            raise MissingPart(seam, name)
        value = {field: item for field, item in value.items() if field != "$part"}
    if _annotations(kind) is None:
        return {key: from_json(arguments[-1], item, arrays) for key, item in value.items()}
    return kind(**{key: from_json(_field_type(kind, key), item, arrays) for key, item in value.items()})
