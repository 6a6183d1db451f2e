"""A task with over a thousand phones: Mandarin with no lexicon, so that each character is one."""

from pathlib import Path

from jasr.data.synthetic import write_character_corpus


def write_mandarin(folder: Path, minutes: float) -> Path:
    """Returns the training directory, of about `minutes` of synthetic speech. `test` lies beside it."""
    write_character_corpus(folder, minutes)
    return folder / "train"
