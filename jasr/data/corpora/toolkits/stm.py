"""NIST's STM files as a corpus: a line for each segment of a recording that lies nearby."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path

from jasr.data.corpora.folders import recordings_under
from jasr.data.corpora.names import as_id
from jasr.data.corpora.toolkits.kaldi import empty_segment
from jasr.data.corpora.toolkits.nist import COMMENT_MARKS, stm_segment
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, Reading, read_lines

_CHANNELS = {"a": 0, "b": 1, **{str(number + 1): number for number in range(64)}}
# Of the alternatives in `{ um / uh / @ }`, the first is kept.
_ALTERNATION = re.compile(r"\{ ([^{}]*?)(?: / [^{}]*)? \}")


def _recordings(names: set[str], folders: Sequence[Path]) -> dict[str, list[Path]]:
    """Finds the recordings by name, in the first folder that has any of them."""
    for folder in folders:
        found = collections.defaultdict(list)
        for (_, stem), file in recordings_under(folder).items():
            found[stem].append(file)
        if named := {
            name: files for name in names if (files := found.get(name) or found.get(Path(name).stem))
        }:
            return named
    return {}


def read_stm_corpus(
    paths: Sequence[Path], folders: Sequence[Path], reading: Reading, only: Path | None = None
) -> list[Utterance]:
    """Each utterance is named `recording-channel-start-end`, as the references of `jasr score` are.

    With `only`, other recordings than that one are left out. An STM that names just one is taken to mean it.
    """
    rows, utterances, empty = [], [], {}
    for path in paths:
        for number, line in read_lines(path, reading):
            try:
                if not line.startswith(COMMENT_MARKS):
                    rows.append(
                        (place := f"{path}:{number}", line.split(), *stm_segment(line.split(), place))
                    )
            except InputError as error:
                reading.refuse(str(error))
    names, uses = {fields[0] for _, fields, *_ in rows}, collections.Counter[str]()
    audio = dict.fromkeys(names, [only]) if only else _recordings(names, folders)
    if only and len(names) > 1:
        if names.isdisjoint([only.stem, only.name]):
            raise InputError(
                f"{paths[0]} names several recordings, and not {only.stem}. Give the STM that does."
            )
        rows = [row for row in rows if row[1][0] in (only.stem, only.name)]
    for place, fields, key, start, end, words in (row for row in rows if row[-1]):
        name, side, speaker = fields[:3]
        uses[key] += 1
        key += f"({uses[key]})" * (uses[key] > 1)
        text = " ".join(words or ())
        while text != (text := _ALTERNATION.sub(r"\1", text)):
            pass
        if len(files := audio.get(name, [])) != 1:
            problem = (
                f"{len(files)} recordings are named {name}" if files else f"there is no recording {name}"
            )
            reading.refuse(f"{place}: {problem} under {folders[0]}. Put one there.")
        elif start == end:
            empty[key] = empty_segment(place, key, start)
        else:
            said = tuple(word for word in text.split() if word != "@")
            where: dict = dict(
                start=start, end=end, channel=_CHANNELS.get(side.lower(), ALL_CHANNELS), place=place
            )
            utterances.append(
                Utterance(
                    key, files[0], said, as_id(speaker), recording=name, recording_channel=side, **where
                )
            )
    reading.skip(empty)
    return utterances
