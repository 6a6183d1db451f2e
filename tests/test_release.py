"""The promises to users, against a real install of the release."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jasr
from jasr.training.rules import flatten
from tests.test_docs import IN_TURN, PROGRAMS, blocks

# Workdirs of the first release must keep opening, and so must programs that follow the latest release's manual.
ROOT, RELEASE, LATEST = Path(__file__).parents[1], "540a282", "1c5bb1e"


def released(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if done.returncode:
        pytest.skip(f"needs a clone whose history has the releases {RELEASE} and {LATEST}")
    return done.stdout


def unpacked(release, folder):
    subprocess.run(["tar", "-x"], cwd=folder, input=released("archive", release), check=True)
    return folder


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return unpacked(RELEASE, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def latest(tmp_path_factory):
    return unpacked(LATEST, tmp_path_factory.mktemp("latest"))


@pytest.fixture(scope="module")
def run_release(source, tmp_path_factory):
    """Runs Python on the release as pip installs it. Only its dependencies are this environment's."""
    folder = tmp_path_factory.mktemp("installed")
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", f"--target={folder}", source]
    subprocess.run(install, check=True)

    def run(*arguments):
        command, paths = [sys.executable, *map(str, arguments)], dict(PYTHONPATH=str(folder))
        done = subprocess.run(command, cwd=folder, env=os.environ | paths, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert run("-c", "import jasr.recipes.pipeline as module; print(module.__file__)").startswith(str(folder))
    return run


def test_every_name_flag_and_field_of_the_released_manual_stays(latest):
    lines = (ROOT / "tests/public_api.txt").read_text().splitlines()

    def keeps(new, old):
        # This default gave wrong results, and the release notes give the upgrade step.
        old = old.replace("variance_floor=0.001", "variance_floor=None")
        if old.startswith("jasr "):
            return new.split()[:2] == old.split()[:2] and set(old.split()) <= set(new.split())
        added = new.removeprefix(old.removesuffix(")") + ", ").removesuffix(")")
        return new == old or (
            added != new.removesuffix(")")
            and all("=" in option or option == "*" for option in added.split(", "))
        )

    assert keeps("f(a, *, b=1)", "f(a)") and not keeps("f(a, b)", "f(a)") and not keeps("f(b, a=1)", "f(a)")
    pages = [latest / "README.md", *latest.glob("docs/*.md"), *latest.glob("docs/examples/*.py")]
    shown = set(re.findall(r"\w+", "".join(page.read_text(encoding="utf-8") for page in pages)))
    # A member of a class is promised only if the class is.
    before = (latest / "tests/public_api.txt").read_text().splitlines()
    before = [
        old for old in before if not old.startswith("jasr.") or {*old.partition("(")[0].split(".")} <= shown
    ]
    assert len(before) > 500 and [old for old in before if not any(keeps(new, old) for new in lines)] == []


@pytest.mark.slow
def test_the_released_manuals_programs_run(latest, tmp_path, monkeypatch):
    """`test_docs.py` runs those that today's manual still has, and the tutorials."""
    monkeypatch.chdir(tmp_path)
    programs = {page.stem: "\n".join(blocks(page, "python")) for page in latest.glob("docs/*.md")}
    assert sum(map(bool, programs.values())) > 10
    for page, program in programs.items():
        if page in IN_TURN:
            assert program == PROGRAMS[page]
        elif program != PROGRAMS.get(page):
            exec(program, {})


def upgraded(path, folder):
    """A copy of one of the first release's configs, after the release notes' upgrade step."""
    text = Path(path).read_text()
    homes = {
        "config": "runs",
        "model_adaptation": "methods.adaptation",
        "discriminative_training": "methods.mpe",
    }
    for old, new in homes.items():
        text = text.replace(f"jasr.recipes.{old} ", f"jasr.{new} ")
    (copy := folder / Path(path).name).write_text(text)
    return copy


VARIANTS = """
import json, pathlib, re, sys, jasr
configs = {}
for path in sorted(pathlib.Path(sys.argv[1]).glob("[!_]*.py")):
    listed = re.search(r"check_variant\\(.*?variant, (.*?)\\)", path.read_text(), re.DOTALL)
    for variant in ["", *re.findall(r'"(\\w+)"', listed[1] if listed else "")]:
        name = f"{path}:{variant}".rstrip(":")
        configs[name] = json.loads(jasr.get_config(name).to_json())
print(json.dumps(configs))
"""


@pytest.mark.slow
def test_a_copy_of_any_released_config_means_what_it_did(source, run_release, tmp_path):
    configs = json.loads(run_release("-c", VARIANTS, source / "configs"))
    assert len(configs) > 20
    for name, before in configs.items():
        path, colon, variant = name.partition(":")
        copied, bundled = (
            flatten(json.loads(jasr.get_config(source).to_json()))
            for source in (f"{upgraded(path, tmp_path)}{colon}{variant}", Path(name).name.replace(".py", ""))
        )
        assert copied.items() >= flatten(before).items(), name
        # A paper's bundled experiment keeps its fields, and may be set up better.
        assert bundled.keys() >= flatten(before).keys(), name
        assert "recipe" in before or bundled.items() >= flatten(before).items(), name


def train_on_from_sat(run_release, run_jasr, config, new_config, test, workdir):
    run_release("-m", "jasr", "train", f"--config={config}", "--until=sat", f"--workdir={workdir}")
    before = {path: path.read_bytes() for path in workdir.glob("*/*")}
    log = run_jasr("train", f"--config={new_config}", f"--workdir={workdir}").stderr
    assert log.count(": training") == 1 and "mpe: training" in log and not (workdir / "superseded").exists()
    assert len(before) > 12 and all(path.read_bytes() == content for path, content in before.items())
    assert jasr.load(workdir).model.front_end.analysis == jasr.load(workdir / "mono").model.front_end.analysis
    said = {utterance.id: utterance.words for utterance in jasr.read_corpus(test)}
    added = 0
    for stage in ("mono", "tri", "lda_mllt", "sat"):
        decode = "decode", f"--model={workdir / stage}", f"--data={test}"
        outputs = run_jasr(*decode).stdout, run_release("-m", "jasr", *decode)
        heard = ({key: words for key, *words in map(str.split, text.splitlines())} for text in outputs)
        now, before = (jasr.error_rate(said, words) for words in heard)
        # An old model gains a speech detector, which changes its normalisation, and so a few words either way.
        assert now.rate <= before.rate + 0.3 and before.errors < before.tokens / 4
        added += now.errors - before.errors
    assert added <= 0


@pytest.mark.slow
def test_a_released_workdir_goes_on_with_nothing_retrained(
    run_release, run_jasr, small_config, small_corpus, tmp_path
):
    config = small_config(stages=("mono", "tri", "lda_mllt", "sat", "mpe"), **{"mpe.iterations": 1})
    fields = json.loads(config.to_json())
    # The release has no such fields.
    del fields["features"]["pause"], fields["hmm"]["sized_for_hours"], fields["splice"]["bank"]["blend"]
    del fields["normalized"]["keep_tree"], fields["sat"]["keep_tree"], fields["mpe"]["lm_weight"]
    del fields["normalized"]["anchor"], fields["neural"], fields["mono"]["start"]
    del fields["mpe"]["network_epochs"], fields["mpe"]["network_learning_rate"]
    del fields["features"]["deltas"], fields["trials"]
    (tmp_path / "config.json").write_text(json.dumps(fields))
    path = tmp_path / "config.json"
    train_on_from_sat(run_release, run_jasr, path, path, small_corpus / "test", tmp_path / "workdir")


@pytest.mark.real_data
@pytest.mark.long
def test_so_does_one_of_real_speech_under_a_copy_of_its_config(
    source, run_release, run_jasr, real_data, tmp_path
):
    configs = source / "configs/an4.py", upgraded(source / "configs/an4.py", tmp_path)
    train_on_from_sat(run_release, run_jasr, *configs, real_data / "an4/etc/an4_test", tmp_path / "workdir")
