"""Manifests whose text column names the transcripts' files, as deepspeech.pytorch's do."""

import os
from collections.abc import Sequence
from pathlib import Path

from jasr.data.corpora.folders import with_transcript_file
from jasr.data.corpora.names import find_files
from jasr.data.utterance import Utterance
from jasr.files import Reading
from jasr.files.audio.samples import SUFFIXES

_PLAIN = (".txt", ".lab", ".wrd", ".txt.gz")
_OTHERS = (
    ".textgrid",
    ".srt",
    ".vtt",
    ".stm",
    ".ctm",
    ".trn",
    ".trs",
    ".eaf",
    ".cha",
    ".json",
    ".xml",
    ".docx",
)


def with_listed_transcripts(
    utterances: list[Utterance], texts: Sequence[str], listing: Path, reading: Reading
) -> list[Utterance]:
    """Reads transcripts from the files that `texts` name, if most are file names: one sentence may just end in one."""
    names = [text for text in texts if text.lower().endswith((*_PLAIN, *_OTHERS, *SUFFIXES))]
    if len(names) * 2 <= sum(map(bool, texts)):
        return utterances
    files = dict(zip(names, find_files(names, listing)))
    if all(" " in name and "/" not in name and not os.path.isfile(file) for name, file in files.items()):
        return utterances
    transcribed: list[Utterance | None] = []
    for utterance, text in zip(utterances, texts):
        problem = f"{utterance.place}: the text column holds paths, and {text}"
        if text not in files:
            transcribed.append(utterance)
        elif not text.lower().endswith(_PLAIN):
            reading.refuse(f"{problem} is not a plain transcript. Give the words, or a .txt file of them.")
        elif not os.path.isfile(files[text]):
            reading.refuse(f"{problem} does not exist. Correct the path, or give the words themselves.")
        else:
            transcribed.append(with_transcript_file(utterance, files[text], reading))
    return list(filter(None, transcribed))
