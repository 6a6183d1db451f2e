"""What hosts send comes back as it was, and names nothing that could be imported or called."""

import collections
import dataclasses
import json
import re
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jasr
from jasr.data.array_store import Slot
from jasr.files.bundle import Damaged
from jasr.graphs.hypothesis import Hypothesis
from jasr.graphs.network import Unit
from jasr.models.storage import load_model
from jasr.runtime.encoding import decode, encode

ROOT = Path(__file__).parents[2]


def assert_same(actual, expected):
    assert type(actual) is type(expected)
    if isinstance(expected, np.ndarray | np.generic | jax.Array):
        assert (actual.dtype, actual.shape) == (expected.dtype, expected.shape)
        assert actual.tobytes() == expected.tobytes()
    elif dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(actual, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        assert_same(list(actual.items()), list(expected.items()))
    elif isinstance(expected, tuple | list):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, Exception):
        assert actual.args == expected.args
    else:
        assert actual == expected or repr(actual) == repr(expected) == "nan"


def test_every_kind_of_value_comes_back():
    class Local(NamedTuple):
        value: int

    grid = np.arange(6.0).reshape(2, 3)
    values = [
        [None, True, 2**80, 0.1, -np.inf, np.nan, 1j, "", "é\udcff", b"\0a", range(1, 9, 2), Path("a/b")],
        [np.float32(0.1), np.float64(0.1), np.int64(-3), np.bool_(True), np.str_("ab"), np.dtype("u1")],
        [grid.T, grid[:, ::2], np.zeros((0, 3), "i2"), np.array(1), np.array(["a", "bc"]), grid > 2],
        [grid.astype(jnp.bfloat16), jax.device_put(np.arange(3))],
        [(), [], {}, ["tuple", 1], {(1, "a"), None}, frozenset([2]), collections.Counter("aab")],
        {("a", "b"): 1.0, 3: [()], None: {"list": {np.int32(1): 2}}, Local(1): Local(2)},
        [jasr.InputError("why"), Damaged("how"), Slot((4, 13))],
        Hypothesis(-1.5, (Unit(*[None] * len(Unit._fields)),), np.arange(3), np.ones(3, bool)),
    ]
    assert_same(decode(encode(values) + bytes(3)), values)
    assert decode(encode(grid)).flags.writeable


@pytest.mark.parametrize("name", ["workdir/sat", "workdir/splice", "workdir/bpc", "adapted", "clustered"])
def test_a_model_comes_back(name):
    model = load_model(ROOT / "tests/stored/version2" / name)
    assert_same(decode(encode(model)), model)


@dataclasses.dataclass
class Stranger:
    value: int


@pytest.mark.parametrize("value", [print, Stranger(1), np.array([None]), Path], ids=repr)
def test_other_values_are_refused_with_what_is_allowed(value):
    with pytest.raises(jasr.InputError, match="cannot be sent or kept. Use arrays"):
        encode([value])


@pytest.mark.parametrize(
    "entry",
    [
        ["class", "absent_here", "Pair", ["value"]],
        ["class", __name__, "Stranger", ["value"]],
        ["class", "jasr.models.model", "Weights", ["value"]],
        ["class", "jasr.models.model", "phone_bigram", ["value"]],
        ["part", "scorer", "absent_here", ["value"]],
    ],
)
def test_a_class_that_this_host_lacks_is_named_and_not_imported(entry, tmp_path, monkeypatch):
    (tmp_path / "absent_here.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    text = json.dumps([[entry], [0, 1]]).encode()
    with pytest.raises(jasr.InputError, match=f"{entry[2]} is unknown here.*same jasr and plug-ins"):
        decode(len(text).to_bytes(8, "little") + text)
    assert "absent_here" not in sys.modules


def test_a_cut_value_is_refused():
    data = encode(("a", np.arange(4)))
    for size in range(len(data)):
        with pytest.raises(jasr.InputError, match="cannot be read"):
            decode(data[:size])


def test_no_module_imports_pickle():
    pattern = re.compile(r"^\s*(import|from) \w*pickle", re.MULTILINE)
    assert not [path for path in (ROOT / "jasr").rglob("*.py") if pattern.search(path.read_text("utf-8"))]


def test_only_the_store_of_compiled_kernels_uses_jaxs_serialiser_which_pickles():
    sources = (ROOT / "jasr").rglob("*.py")
    assert [path.name for path in sources if "serialize_executable" in path.read_text("utf-8")] == [
        "programs.py"
    ]
