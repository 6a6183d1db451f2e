import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from jasr.data.corpora.layouts import read_corpus

ROOT = Path(__file__).parents[1]
PAGES = sorted(ROOT.glob("docs/*.md"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PROGRAMS = {page.stem: "\n".join(blocks(page, "python")) for page in PAGES}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, code in PROGRAMS.items() if "assert " in code])
def test_examples_run_and_their_own_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(PROGRAMS[page], {})


@pytest.mark.slow
def test_the_tutorial_runs_as_written(small_corpus, tmp_path):
    for split in ("train", "test"):
        utterances = read_corpus(small_corpus / split)
        for said in utterances:
            folder = (
                tmp_path
                / "speech"
                / split
                / ("zoe" if said.speaker == utterances[0].speaker and split == "test" else said.speaker)
            )
            folder.mkdir(parents=True, exist_ok=True)
            shutil.copy(said.audio, folder)
            (folder / f"{said.id}.lab").write_text(", ".join(said.words).capitalize() + ".")
    shutil.copy(utterances[0].audio, tmp_path / "recording.wav")
    shutil.copy(small_corpus / "lexicon.txt", tmp_path)
    script = [*blocks(ROOT / "docs/tutorial.md", "sh"), '"$PYTHON" -c "$PROGRAM"']
    done = subprocess.run(
        ["bash", "-ec", "\n".join(['jasr() { "$PYTHON" -m jasr "$@"; }', *script])],
        cwd=tmp_path,
        env=os.environ | {"PYTHON": sys.executable, "PROGRAM": PROGRAMS["tutorial"]},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    assert f"recording {' '.join(utterances[0].words)}" == done.stdout.splitlines()[-2]
    assert float(re.search(r"hypotheses.txt +word +(\S+)", done.stdout)[1]) < 10


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.stem)
def test_links_and_dotted_names_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        content = (page.parent / (target or page.name)).read_bytes()
        headings = re.findall(r"^#+ (.*)", content.decode() if anchor else "", re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
        ], anchor
    for name in re.findall(r"`(jasr\.[\w.]+)`", text):
        pkgutil.resolve_name(name)
