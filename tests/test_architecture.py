"""Imports point down only and never in a circle, the maths stands alone, and the core names no method."""

import ast
import doctest
import graphlib
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import jasr

ROOT = Path(__file__).parents[1]
MATHS = ["features", "gmm", "hmm", "adaptation", "discriminative", "splice", "bpc", "subwords"]
CORE = ["data", "frontend", "models", "decoding", "alignment", "training", "runs"]
TOP = ["papers", "benchmarks", "experiments", "configs"]
# From the bottom. A package imports only from its own floor and those below.
FLOORS = [
    [*MATHS, "numerics", "sharding", "sizes"],
    ["errors", "limits", "process", "ragged", "files", "runtime", "third_party"],
    ["language", "g2p", "scoring"],
    ["graphs", "lattices"],
    *([package] for package in CORE),
    ["methods"],
    ["api", "__init__"],
    [*TOP, "cli", "__main__"],
]
FLOOR_OF = {package: floor for floor, packages in enumerate(FLOORS) for package in packages}
SOURCES = sorted(
    path for top in ("jasr", "experiments", "configs", "third_party") for path in (ROOT / top).rglob("*.py")
)


def subject(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return parts[1] if parts[0] == "jasr" else parts[0]


def imports(path):
    """The dotted names in jasr that it imports, even if only for annotations or inside a function."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (name for alias in node.names if (name := prefix + alias.name).startswith("jasr."))


def test_imports_point_down():
    edges = {(subject(path), name.split(".")[1]) for path in SOURCES for name in imports(path)}
    assert ("training", "gmm") in edges
    assert not {(user, used) for user, used in edges if FLOOR_OF.get(used, FLOOR_OF["api"]) > FLOOR_OF[user]}


def test_no_packages_import_each_other_in_a_circle():
    sorter = graphlib.TopologicalSorter()
    for path in SOURCES:
        used = {name.split(".")[1] for name in imports(path)}
        sorter.add(subject(path), *{name if name in FLOOR_OF else "api" for name in used} - {subject(path)})
    order = list(sorter.static_order())
    assert order.index("hmm") < order.index("graphs") < order.index("decoding")


def test_the_core_never_tests_the_class_of_a_search():
    pattern = re.compile(r"isinstance\([^)]*\)?, \w*Search\)")
    assert pattern.search("isinstance(search_of(model), BeamSearch)")
    core = [path for path in SOURCES if subject(path) in (*CORE, "api")]
    assert not [path.name for path in core if pattern.search(path.read_text(encoding="utf-8"))]


def test_the_core_names_no_method():
    """But for the migration of version 1, whose fields were the methods."""
    names = "bpc|splice|mpe|sat|lda_mllt|normalized|subwords|fmllr|speaker_fmllr|predictive|clustered"
    pattern = re.compile(rf"""["']({names})["']|config\.({names})\b|jasr\.methods\.\w""")
    core = [path for path in SOURCES if subject(path) in CORE and path.name != "version1.py"]
    assert pattern.search((ROOT / "jasr/methods/bpc/stage.py").read_text(encoding="utf-8"))
    assert not [path.name for path in core if pattern.search(path.read_text(encoding="utf-8"))]


def test_the_maths_floor_loads_no_host_library():
    code = f"import sys, {', '.join(f'jasr.{name}' for name in MATHS)}; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert "jasr.hmm" in loaded and set(MATHS) < set(jasr.__all__)
    assert not loaded & {"soundfile", "ml_collections", "rich", "safetensors", "jaxtyping", "jasr.runtime"}


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES}
    assert set(listed) == {name if name.startswith("jasr") else f"jasr.{name}" for name in folders}


@pytest.mark.parametrize(
    "path",
    [path for path in SOURCES if ">>>" in path.read_text(encoding="utf-8")],
    ids=lambda path: path.stem,
)
def test_docstring_examples_run(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


def test_importing_starts_no_backend():
    """A plugin may import anything, and `jax.distributed.initialize` refuses to run once a backend has started."""
    code = """
import importlib, pkgutil, jax, jasr
for module in pkgutil.walk_packages(jasr.__path__[:1], "jasr."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
jax.config.update("jax_num_cpu_devices", 2)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
