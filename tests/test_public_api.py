"""public_api.txt lists what users may rely on. A release may add lines, and options to a function, but change none."""

import dataclasses
import functools
import inspect
import re
from pathlib import Path

import jasr
from jasr.cli import VERBS
from jasr.training.rules import flatten

ROOT = Path(__file__).parents[1]
# Users get these from functions, so their constructors are private.
ONLY_RETURNED = ("jasr.graphs.WordGraph", "jasr.runs.Experiment")


def signature(function):
    annotated = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in annotated.parameters.values()]
    text = str(annotated.replace(parameters=bare, return_annotation=annotated.empty))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value):
        yield name + signature(value)
    elif not inspect.isclass(value):
        yield name
    else:
        is_record = hasattr(value, "_fields") or dataclasses.is_dataclass(value)
        yield name + (signature(value) if is_record else "")
        has_constructor = not is_record and name not in ONLY_RETURNED
        for member, part in vars(value).items():
            function = getattr(part, "__func__", part)
            if member[0] == "_" and member != "__call__" and (member != "__init__" or not has_constructor):
                continue
            if inspect.isfunction(function):
                yield f"{name}.{member}{signature(function)}"
            elif isinstance(part, property | functools.cached_property):
                yield f"{name}.{member}"


def public_values(module):
    for value in (getattr(module, name) for name in module.__all__):
        yield from public_values(value) if inspect.ismodule(value) else [value]


def flags_of(verb):
    shared = (ROOT / "experiments/support/binary.py").read_text()
    source = (ROOT / f"experiments/{verb}.py").read_text()
    for _ in range(3):
        for name in set(re.findall(r"\b_?define_\w+(?=\()", source)):
            source += re.search(rf"^def {name}\(.*?\n\n\n", shared, re.DOTALL | re.MULTILINE)[0]
    return sorted(set(re.findall(r'DEFINE_\w+\(\s*"(\w+)"', source)))


def surface():
    yield from describe("jasr", jasr)
    for verb in VERBS:
        yield f"jasr {verb} " + " ".join(f"--{name}" for name in flags_of(verb))
    defaults = flatten(jasr.get_config("custom"))
    yield from (f"config.{name} = {value!r}" for name, value in defaults.items())
    for name in sorted(path.stem for path in (ROOT / "configs").glob("[!_]*.py")):
        yield f"--config={name}"
        if paper := jasr.get_config(name).get("paper"):
            yield from (f"--config={name} config.paper.{field}" for field in flatten(paper))


def test_the_public_surface_is_the_listed_one():
    assert list(surface()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def test_nothing_public_has_two_names():
    kinds = [value for value in public_values(jasr) if callable(value)]
    assert [value for value in kinds if kinds.count(value) > 1] == []


def test_everything_public_is_explained():
    assert [value for value in public_values(jasr) if not value.__doc__] == []
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert [
        (verb, name)
        for verb in VERBS
        for name in flags_of(verb)
        if not re.search(rf"--(no)?{name}\b", manual)
    ] == []
