"""public_api.txt lists what users may rely on. A release may add lines, and options to a function, but change none."""

import dataclasses
import inspect
import re
from pathlib import Path

import jasr
from jasr.cli import VERBS
from jasr.runs.config import flatten

ROOT = Path(__file__).parents[1]


def signature(function):
    found = inspect.signature(function)
    bare = [own.replace(annotation=own.empty) for own in found.parameters.values()]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value):
        yield name + signature(value)
    else:
        is_record = hasattr(value, "_fields") or dataclasses.is_dataclass(value)
        yield name + (signature(value) if is_record else "")
        for member, own in vars(value).items():
            if member[0] != "_" and (inspect.isfunction(own) or isinstance(own, property)):
                yield f"{name}.{member}{signature(own) if inspect.isfunction(own) else ''}"


def flags_of(verb):
    shared = (ROOT / "jasr/commands/binary.py").read_text()
    source = (ROOT / f"experiments/{verb}.py").read_text()
    for _ in range(2):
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


def test_everything_public_is_explained():
    for package in (getattr(jasr, name) for name in jasr.__all__):
        members = (
            [getattr(package, name) for name in package.__all__] if inspect.ismodule(package) else [package]
        )
        assert [own for own in members if not own.__doc__] == []
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert [
        (verb, name)
        for verb in VERBS
        for name in flags_of(verb)
        if not re.search(rf"--(no)?{name}\b", manual)
    ] == []
