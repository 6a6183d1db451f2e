"""Random files, scored by jasr and by sclite itself."""

import random
import re
import shutil
import subprocess

import pytest

import jasr

pytestmark = pytest.mark.skipif(
    not (shutil.which("sclite") or shutil.which("sctk")), reason="needs sclite, which Debian has in sctk"
)


def sclite_counts(reference, hypothesis, *options):
    """Substitutions, deletions, insertions and tokens, by id."""
    command = ["sctk"] * (not shutil.which("sclite")) + ["sclite", *options, "-o", "pralign", "stdout"]
    command += ["-r", reference.name, reference.suffix[1:], "-h", hypothesis.name, hypothesis.suffix[1:]]
    output = subprocess.run(command, cwd=reference.parent, capture_output=True, text=True, check=True).stdout
    found = re.findall(r"id: \((\S+)\).*?Scores: \(#C #S #D #I\) ([\d ]+)", output, re.DOTALL)
    rows = {key: list(map(int, counts.split())) for key, counts in found}
    return {key: [*row[1:], sum(row[:3])] for key, row in rows.items()}


def our_counts(reference, hypothesis):
    errors = jasr.error_rate(jasr.read_transcripts(reference), jasr.read_transcripts(hypothesis))
    return dict(zip(errors.ids, errors.counts.tolist()))


def wording(rng, least, most, depth):
    def item():
        if not depth or rng.random() < 0.7:
            return rng.choice("abcdA")
        choices = [wording(rng, 0, 3, depth - 1) or "@" for _ in range(rng.randint(2, 3))]
        return "{ " + " / ".join(choices) + " }"

    return " ".join(item() for _ in range(rng.randint(least, most)))


@pytest.mark.parametrize("depths", [(1, 0), (3, 0), (0, 1), (2, 2)])
def test_alternations_comments_and_the_case_of_ids(tmp_path, depths):
    rng, files = random.Random(0), (tmp_path / "ref.trn", tmp_path / "hyp.trn")
    for path, depth in zip(files, depths):
        lines = [f"{wording(rng, 0, 7, depth)} ({rng.choice('sS')}_{key})\n" for key in range(400)]
        path.write_text(";; a comment (s_0)\n" + "".join(lines) + "** another\n")
    ours = {key.lower(): row for key, row in our_counts(*files).items()}
    assert ours == sclite_counts(*files, "-i", "spu_id")


@pytest.mark.filterwarnings("ignore:.*no segment to score")
def test_a_ctm_against_an_stm(tmp_path):
    rng, segments, words, names = random.Random(0), [';; LABEL "O" "All" "All"'], [";; a comment"], {}
    for track in (f"call{number:02d} {channel}" for number in range(40) for channel in "AB"):
        start = 0.0
        for _ in range(rng.randint(1, 8)):
            # On a coarse grid, so that segments touch and overlap, and words' middles fall on their ends.
            start += rng.randint(1, 20) / 10
            times, speaker = f"{start:.2f} {start + rng.randint(1, 15) / 10:.2f}", f"s{len(segments)}"
            text = "IGNORE_TIME_SEGMENT_IN_SCORING" if rng.random() < 0.2 else wording(rng, 0, 5, 1)
            segments.append(f"{track} {speaker} {times} {rng.choice(['', '<O>', '<O,F,00>'])} {text}")
            names["-".join(f"{track} {times}".split())] = f"{speaker}-000"
        for tenths in sorted(rng.sample(range(int(10 * start) + 30), rng.randint(1, 25))):
            timed = f"{track.lower()} {tenths / 10:.2f} {rng.randint(1, 6) / 10:.2f}"
            choices = [f"{timed} {word} 0.5" for word in rng.sample("abcd", 2)]
            begin, other, end = (f"{track.lower()} * * <ALT{mark}>" for mark in ("_BEGIN", "", "_END"))
            words += [begin, choices[0], other, choices[1], end] if rng.random() < 0.1 else choices[:1]
    files = tmp_path / "ref.stm", tmp_path / "hyp.ctm"
    for path, lines in zip(files, (segments, words)):
        path.write_text("\n".join(lines) + "\n")
    assert {names[key]: row for key, row in our_counts(*files).items()} == sclite_counts(*files)
