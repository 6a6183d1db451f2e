"""Error rates, of texts in memory or in files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.api.inputs import PathLike
from jasr.data.corpora.transcripts import read_any_transcripts
from jasr.data.utterance import words_of
from jasr.errors import InputError
from jasr.files import Reading
from jasr.language.spelling import without_punctuation
from jasr.scoring.error_rate import ErrorRate, count_errors

Texts = Sequence[Any] | Mapping[str, Any]


def read_transcripts(path: PathLike, *, encoding: str = "") -> dict[str, tuple[str, ...]]:
    """Words by id: of a corpus, a table or manifest of ids and texts, or lines of `id words` or `words (id)`."""
    return read_any_transcripts(Path(path).expanduser(), Reading(encoding))


def error_rate(
    references: Texts,
    hypotheses: Texts,
    *,
    unit: str = "word",
    match_case: bool = False,
    strip_punctuation: bool = False,
) -> ErrorRate:
    """Counts errors as NIST's sclite does, by "word", "char" or "phone". Case is ignored, but for phones.

    Give two lists of the same length, or two mappings by id, of strings or of sequences of words. A reference
    with no hypothesis counts as deleted. `strip_punctuation` also parts words at hyphens.

    >>> error_rate(["Good morning", "thank you"], ["good morning", "thank"])
    ErrorRate(rate=25.00%, errors=1, tokens=4)
    """

    def compared(words: Sequence[str]) -> Sequence[str]:
        words = without_punctuation(words, "'._") if strip_punctuation and unit != "phone" else words
        return words if match_case or unit == "phone" else [word.lower() for word in words]

    def by_id(texts: Texts) -> dict[str, Sequence[str]]:
        if not isinstance(texts, Iterable):
            raise InputError(f"cannot score {texts!r:.80}. Give texts; jasr.read_transcripts reads a file's.")
        texts = [texts] if isinstance(texts, str) else texts
        pairs = texts.items() if isinstance(texts, Mapping) else enumerate(texts)
        return {str(key): compared(words_of(text, str(key))) for key, text in pairs}

    said, heard, are_mappings = by_id(references), by_id(hypotheses), isinstance(references, Mapping)
    if are_mappings != isinstance(hypotheses, Mapping):
        raise InputError("the references and the hypotheses must both be lists, or both mappings by id.")
    if not are_mappings and len(said) != len(heard):
        raise InputError(f"there are {len(said)} references and {len(heard)} hypotheses. Give one for each.")
    if heard and not heard.keys() & said.keys():
        raise InputError(f"no hypothesis has a reference's id: the first is {min(heard)}. Use the same ids.")
    return count_errors(said, heard, unit)
