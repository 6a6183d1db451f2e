"""Keeping a command's outputs off its inputs."""

import re
from collections.abc import Sequence
from pathlib import Path

from jasr import Utterance
from jasr.runs import model_files

_KALDI_TABLES = ("wav.scp", "feats.scp", "segments", "text", "utt2spk")


def input_files(model: Path, data: Path | None, utterances: Sequence[Utterance]) -> set[Path]:
    """What a command on a model and a corpus reads."""
    files = {*model_files(model), *(utterance.audio for utterance in utterances)}
    if data:
        folder = data if data.is_dir() else data.parent
        files |= {data, Path(f"{data}.fileids"), *(folder / name for name in _KALDI_TABLES)}
    return files | {Path(re.sub(r":\d+$", "", utterance.place)) for utterance in utterances}
