"""Values as JSON and the bytes of their arrays, for other hosts and for a stage's journal.

The bytes are the JSON's length, the JSON, and the arrays end to end. In the JSON, a list is a tag and its
contents, and anything else stands for itself. Reading imports no module that the bytes name, and calls only
the constructors of registered parts. pickle cannot promise that, and msgpack or CBOR would need the same table of
classes and lose tuples.
"""

import collections
import dataclasses
import json
import math
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jasr.errors import InputError
from jasr.runtime.registry import PLUGIN_ADVICE, Part, is_built_in, name_of, part_modules, parts_of

_LENGTH_BYTES = 8
_PLAIN = frozenset({type(None), bool, int, float, str})
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}
_MAPPINGS: dict[str, type] = {"counter": collections.Counter, "dict": dict}
_ADVICE = "Use arrays, numbers, strings, tuples, lists, sets, dicts, named tuples and registered parts."


def _fields(kind: type) -> tuple[str, ...] | None:
    """Returns the fields of an encodable class: a named tuple, a part, or a dataclass of jasr or a plug-in."""
    if issubclass(kind, tuple):
        return getattr(kind, "_fields", None)
    if not dataclasses.is_dataclass(kind) or not (is_built_in(kind) or kind.__module__ in part_modules()):
        return None
    return tuple(field.name for field in dataclasses.fields(kind) if field.init or not issubclass(kind, Part))


def _loaded_class(module: str, name: str) -> type | None:
    # Look in `__dict__`, since a module's `__getattr__` could trigger an import.
    found: Any = sys.modules.get(module)
    for step in name.split("."):
        found = getattr(found, "__dict__", {}).get(step)
    if isinstance(found, type):
        return found
    # A named tuple may have been defined in a function.
    matches = [
        kind for kind in tuple.__subclasses__() if (kind.__module__, kind.__qualname__) == (module, name)
    ]
    return matches[-1] if matches else None


def _dtype_name(dtype: np.dtype) -> str:
    if dtype.hasobject or dtype.names:
        raise InputError(f"an array of {dtype} cannot be sent or kept. {_ADVICE}")
    return dtype.name if dtype.kind == "V" else dtype.str  # Only the name tells bfloat16 from raw bytes.


class _Writer:
    def __init__(self) -> None:
        self.buffers: list[bytes] = []
        self.classes: list[tuple[str, str, str, tuple[str, ...]]] = []
        self._numbers: dict[type, int | None] = {}

    def _class_number(self, value: Any) -> int | None:
        kind = type(value)
        if kind not in self._numbers:
            self._numbers[kind] = None
            if (fields := _fields(kind)) is not None:
                self._numbers[kind] = len(self.classes)
                if isinstance(value, Part):
                    self.classes.append(("part", value.seam, name_of(value, value.seam), fields))
                else:
                    self.classes.append(("class", kind.__module__, kind.__qualname__, fields))
        return self._numbers[kind]

    def _array(self, tag: str, array: np.ndarray) -> list[Any]:
        node = [tag, _dtype_name(array.dtype), *array.shape]
        self.buffers.append(array.tobytes())
        return node

    def _each(self, tag: str | int, items: Any) -> list[Any]:
        return [tag, *[item if type(item) in _PLAIN else self.node(item) for item in items]]

    def node(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if (number := self._class_number(value)) is not None:
            return self._each(number, [getattr(value, field) for field in self.classes[number][3]])
        for tag, kind in _COLLECTIONS.items():
            if isinstance(value, kind):
                return self._each(tag, value)
        for tag, kind in _MAPPINGS.items():
            if isinstance(value, dict) and isinstance(value, kind):
                return [tag, self._each("list", value), self._each("list", value.values())]
        match value:
            case np.ndarray():
                return self._array("array", value)
            case np.generic():
                return self._array("scalar", np.asarray(value))
            case jax.Array() if not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
                return self._array("device", np.asarray(value))
            case bytes():
                return self._array("bytes", np.frombuffer(value, np.uint8))
            case np.dtype():
                return ["dtype", _dtype_name(value)]
            case str() | int() | float():
                return value
            case complex():
                return ["complex", value.real, value.imag]
            case range():
                return ["range", value.start, value.stop, value.step]
            case Path():
                return ["path", str(value)]
            case InputError():
                ours = next(filter(is_built_in, type(value).__mro__))
                return ["error", ours.__module__, ours.__qualname__, str(value)]
        raise InputError(f"a {type(value).__name__} cannot be sent or kept. {_ADVICE}")


def _record_class(sort: str, place: str, name: str, fields: list[str]) -> tuple[Any, list[str]]:
    kind = parts_of(place).get(name) if sort == "part" else _loaded_class(place, name)
    if kind is None or _fields(kind) != tuple(fields):
        problem = f"{place} {name} is unknown here, or has other fields"
        raise InputError(f"{problem}. Give every host the same jasr and plug-ins. {PLUGIN_ADVICE}")
    return kind, fields


class _Reader:
    def __init__(self, classes: list[list[Any]], data: memoryview) -> None:
        self._classes, self._data = [_record_class(*entry) for entry in classes], data

    def _array(self, name: str, *shape: int) -> np.ndarray:
        size = np.dtype(name).itemsize * math.prod(shape)
        content, self._data = self._data[:size], self._data[size:]
        return np.frombuffer(content, name).reshape(shape).copy()

    def _record(self, number: int, items: list[Any]) -> Any:
        kind, fields = self._classes[number]
        if issubclass(kind, tuple):
            return tuple.__new__(kind, items)
        if issubclass(kind, Part):
            return kind(**dict(zip(fields, items)))
        record = object.__new__(kind)
        for field, item in zip(fields, items):
            object.__setattr__(record, field, item)
        return record

    def value(self, node: Any) -> Any:
        if type(node) is not list:
            return node
        tag, *items = [self.value(item) if type(item) is list else item for item in node]
        if isinstance(tag, int):
            return self._record(tag, items)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](items)
        if tag in _MAPPINGS:
            return _MAPPINGS[tag](dict(zip(*items)))
        match tag:
            case "array":
                return self._array(*items)
            case "scalar":
                return self._array(*items)[()]
            case "device":
                return jax.device_put(self._array(*items))
            case "bytes":
                return self._array(*items).tobytes()
            case "dtype":
                return np.dtype(items[0])
            case "complex":
                return complex(*items)
            case "range":
                return range(*items)
            case "path":
                return Path(items[0])
            case "error":
                kind = _loaded_class(*items[:2])
                is_ours = kind and issubclass(kind, InputError) and is_built_in(kind)
                return (kind if kind and is_ours else InputError)(items[2])
        raise ValueError(f"unknown tag {tag!r}")


def encode(value: Any) -> bytes:
    """Serialises a value. Of a dataclass, only the fields are kept.

    A subclass of a built-in type decodes as that built-in type, unless it is a named tuple or a `Counter`.
    """
    writer = _Writer()
    root = writer.node(value)
    text = json.dumps([writer.classes, root], separators=(",", ":"), check_circular=False).encode()
    return b"".join([len(text).to_bytes(_LENGTH_BYTES, "little"), text, *writer.buffers])


def decode(data: bytes | memoryview) -> Any:
    """Reverses `encode`. Bytes after the value's end are ignored."""
    view = memoryview(data)
    end = _LENGTH_BYTES + int.from_bytes(view[:_LENGTH_BYTES], "little")
    try:
        classes, root = json.loads(bytes(view[_LENGTH_BYTES:end]))
        return _Reader(classes, view[end:]).value(root)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"a value cannot be read ({error}). Give every host the same jasr.") from error
