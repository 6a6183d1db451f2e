"""Imports point down only, the maths stands alone, the core names no method, and the top uses only what is public."""

import ast
import doctest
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
TOP = ["commands", "papers", "benchmarks", "experiments", "configs"]
# From the bottom. A package imports only from its own floor and those below.
FLOORS = [
    [*MATHS, "numerics"],
    ["errors", "limits", "files", "runtime", "third_party"],
    ["ngrams", "language", "g2p", "tying", "scoring"],
    ["graphs", "lattices"],
    *([package] for package in CORE),
    ["methods"],
    ["api", "recipes", "__init__"],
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
    """The dotted names in jasr that it imports when it runs."""
    pending = [ast.parse(path.read_text(encoding="utf-8"))]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (name for alias in node.names if (name := prefix + alias.name).startswith("jasr."))
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            pending += ast.iter_child_nodes(node)


def test_imports_point_down():
    edges = {(subject(path), name.split(".")[1]) for path in SOURCES for name in imports(path)}
    assert ("training", "gmm") in edges
    assert not {(user, used) for user, used in edges if FLOOR_OF.get(used, FLOOR_OF["api"]) > FLOOR_OF[user]}


def is_public(name):
    parts = name.split(".")
    parents = (importlib.import_module(".".join(parts[:end])) for end in range(1, len(parts)))
    return all(part in getattr(parent, "__all__", ()) for parent, part in zip(parents, parts[1:]))


def test_commands_papers_and_benchmarks_need_only_the_public_api():
    """Besides each other, the peers' adapters, and the plumbing for files, threads and the screen."""
    names = {name for path in SOURCES if subject(path) in TOP for name in imports(path)}
    assert is_public("jasr.runs.Experiment") and not is_public("jasr.runs.workdir.Workdir")
    allowed = (*TOP, "third_party", "files", "runtime")
    assert len(names) > 50 and not {
        name for name in names if name.split(".")[1] not in allowed and not is_public(name)
    }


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
