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
from jasr.scoring.alternations import has_alternations, has_markup, network_of
from jasr.scoring.error_rate import ErrorRate, Transcript, count_errors
from jasr.scoring.transcripts import NistWords, hypotheses_for

Texts = Sequence[Any] | Mapping[str, Any]


def read_transcripts(path: PathLike, *, encoding: str = "") -> dict[str, tuple[str, ...]]:
    """Words by id: of a corpus, a table or manifest of ids and texts, or lines of `id words` or `words (id)`.

    It also reads NIST's STM and CTM files. Give `error_rate` the tuples as they are: they remember those files'
    times, and a NeMo manifest's `pred_text`, which takes the place of its `text` among hypotheses.
    """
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
    with no hypothesis counts as deleted. `strip_punctuation` also parts words at hyphens. `{ a / b c / @ }` allows
    any one of its alternatives, where `@` is no word.

    >>> error_rate(["Good morning", "thank you"], ["good morning", "thank"])
    ErrorRate(rate=25.00%, errors=1, tokens=4)
    >>> error_rate(["{ um / @ } { ok / all right }"], ["all right"])
    ErrorRate(rate=0.00%, errors=0, tokens=2)
    """

    def compared(words: Sequence[str]) -> Sequence[str]:
        words = without_punctuation(words, "'._") if strip_punctuation and unit != "phone" else words
        return words if match_case or unit == "phone" else [word.lower() for word in words]

    def transcript(key: str, text: Any) -> Transcript:
        words, is_nist = words_of(text, key), isinstance(text, NistWords)
        # In SAMPA, `{` and `@` are phones.
        if has_alternations(words) or (is_nist and unit != "phone" and has_markup(words)):
            return network_of(words, text.place if is_nist else key).respelled(compared)
        return compared(words)

    def by_id(texts: Texts) -> dict[str, Any]:
        if not isinstance(texts, Iterable):
            raise InputError(f"cannot score {texts!r:.80}. Give texts; jasr.read_transcripts reads a file's.")
        texts = [texts] if isinstance(texts, str) else texts
        pairs = texts.items() if isinstance(texts, Mapping) else enumerate(texts)
        return {str(key): text for key, text in pairs}

    said, heard, are_mappings = by_id(references), by_id(hypotheses), isinstance(references, Mapping)
    if are_mappings != isinstance(hypotheses, Mapping):
        raise InputError("the references and the hypotheses must both be lists, or both mappings by id.")
    if not are_mappings and len(said) != len(heard):
        raise InputError(f"there are {len(said)} references and {len(heard)} hypotheses. Give one for each.")
    sides = said, hypotheses_for(said, heard)
    said, heard = ({key: transcript(key, text) for key, text in side.items()} for side in sides)
    return count_errors(said, heard, unit)
