"""From a path to utterances, whichever layout is there."""

import os
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from jasr.corpora.fsdd import holds_fsdd, read_fsdd
from jasr.corpora.kaldi import read_kaldi_directory, write_kaldi_directory
from jasr.corpora.sphinx import read_sphinx
from jasr.corpora.utterance import Utterance
from jasr.errors import InputError

__all__ = ["read_corpus", "utterances_from_files", "write_kaldi_directory"]


def read_corpus(path: Path) -> list[Utterance]:
    """A Kaldi directory, a Sphinx .fileids list (suffix optional) or FSDD (ROOT, ROOT/train, ROOT/test)."""
    try:
        utterances = _read_layout(path)
    except OSError as error:
        raise InputError(f"cannot read the corpus {path}: {error.strerror}. Check the path.") from error
    if not utterances:
        raise InputError(f"the corpus {path} has no utterances. List at least one recording in it.")
    return sorted(utterances, key=lambda utterance: utterance.id)


def utterances_from_files(paths: Sequence[Path]) -> list[Utterance]:
    """Untranscribed utterances in the given order, each its own speaker and named after its file."""
    # Ids are printed and written as UTF-8, which a file's name need not be.
    texts = [unicodedata.normalize("NFC", os.fsencode(path.stem).decode(errors="replace")) for path in paths]
    stems = ["_".join(text.split()) or "_" for text in texts]
    reserved, copies, utterances = set(stems), dict[str, int](), []
    for path, stem in zip(paths, stems):
        key = stem
        if stem in copies:
            while key in reserved:
                copies[stem] += 1
                key = f"{stem}-{copies[stem]}"
            reserved.add(key)
        copies.setdefault(stem, 1)
        utterances.append(Utterance(key, path.absolute(), key, None))
    return utterances


def _read_layout(path: Path) -> list[Utterance]:
    if os.path.lexists(path / "wav.scp"):
        return read_kaldi_directory(path)
    if path.name == "wav.scp" and path.is_file():
        return read_kaldi_directory(path.parent)
    for fileids in (path, Path(f"{path}.fileids")):
        if fileids.suffix == ".fileids" and fileids.is_file():
            return read_sphinx(fileids)
    for recordings in (path / "recordings", path):
        if holds_fsdd(recordings):
            return read_fsdd(recordings)
    if path.name in ("train", "test") and holds_fsdd(path.parent / "recordings"):
        return read_fsdd(path.parent / "recordings", path.name)

    problem = f"{path} is not a corpus" if path.exists() else f"the corpus {path} does not exist"
    near = path if path.exists() else path.parent
    choices = [scp.parent for scp in near.glob("*/wav.scp")]
    choices += [*near.glob("*.fileids"), *near.glob("etc/*.fileids")]
    if choices:
        raise InputError(f"{problem}. Did you mean {' or '.join(map(str, sorted(choices)[:4]))}?")
    raise InputError(
        f"{problem}. Give a Kaldi directory (one with a wav.scp of `id path` lines), "
        "a Sphinx .fileids file or the folder of the Free Spoken Digit Dataset."
    )
