"""Error rates of transcripts, and boundary errors of alignments, from objects or from files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jasr.alignment import Alignment
from jasr.api.inputs import PathLike, is_path
from jasr.data.corpora.alignments import TIERS, Alignments, Tiers, paired_ids, read_alignments
from jasr.data.corpora.transcripts import read_any_transcripts
from jasr.data.utterance import words_of
from jasr.errors import InputError
from jasr.files import Reading
from jasr.language.spelling import without_punctuation
from jasr.runtime import counted, listing, warn
from jasr.scoring.alternations import has_alternations, has_markup, network_of
from jasr.scoring.boundaries import BoundaryErrors, boundary_errors
from jasr.scoring.error_rate import ErrorRate, Transcript, count_errors
from jasr.scoring.transcripts import NistWords, hypotheses_for

Texts = Sequence[Any] | Mapping[str, Any]
Aligned = PathLike | Alignment | Mapping[str, Any]


def read_transcripts(path: PathLike, *, encoding: str = "") -> dict[str, tuple[str, ...]]:
    """Reads reference transcripts or hypotheses, for `error_rate`.

    Args:
        path: A corpus; a table or manifest of ids and texts; a file of lines `id words` or `words (id)`; or a NIST STM
            or CTM file.
        encoding: The encoding of text that is not UTF-8.

    Returns:
        A mapping from ids to tuples of words. Pass the tuples to `error_rate` unchanged, because they carry extra
        information: the times of an STM or CTM file, and a NeMo manifest's `pred_text`, which replaces its `text` when
        the manifest is given as the hypotheses.
    """
    return read_any_transcripts(Path(path).expanduser(), Reading(encoding))


def _has_punctuation(transcripts: Mapping[str, Sequence[str]]) -> bool:
    return any(word.endswith(tuple(".,?!。，")) for words in transcripts.values() for word in words)


def error_rate(
    references: Texts,
    hypotheses: Texts,
    *,
    unit: str = "word",
    match_case: bool = False,
    strip_punctuation: bool = False,
) -> ErrorRate:
    """Computes the word, character or phone error rate, counting errors as NIST's sclite does.

    A transcript may contain alternations. `{ a / b c / @ }` matches any one of its alternatives, where `@` stands for
    no word.

    Args:
        references: A list of transcripts, or a mapping from ids to transcripts. A transcript is a string or a sequence
            of words.
        hypotheses: A list of the same length, or a mapping if `references` is one. A reference that has no hypothesis
            counts as deleted.
        unit: `"word"`, `"char"` or `"phone"`.
        match_case: Whether a difference in case is an error. For phones, it always is.
        strip_punctuation: Whether to remove punctuation before comparing. This also splits words at hyphens.

    Returns:
        A `jasr.scoring.ErrorRate`, with the `rate` in percent, its 95% `interval` and the counts of errors.

    Examples:
        >>> error_rate(["Good morning", "thank you"], ["good morning", "thank"])
        ErrorRate(rate=25.00%, errors=1, tokens=4)
        >>> error_rate(["{ um / @ } { ok / all right }"], ["all right"])
        ErrorRate(rate=0.00%, errors=0, tokens=2)
    """

    def compared(words: Sequence[str]) -> Sequence[str]:
        words = without_punctuation(words, "'._") if strip_punctuation and unit != "phone" else words
        return words if match_case or unit == "phone" else [word.lower() for word in words]

    def transcript(key: str, text: Any, words: Sequence[str]) -> Transcript:
        is_nist = isinstance(text, NistWords)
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

    reference = by_id(references)
    hypothesis = by_id(hypotheses)
    are_mappings = isinstance(references, Mapping)
    if are_mappings != isinstance(hypotheses, Mapping):
        raise InputError("the references and the hypotheses must both be lists, or both mappings by id.")
    if not are_mappings and len(reference) != len(hypothesis):
        raise InputError(
            f"there are {len(reference)} references and {len(hypothesis)} hypotheses. Give one for each."
        )
    sides = reference, hypotheses_for(reference, hypothesis)
    split = [{key: words_of(text, key) for key, text in side.items()} for side in sides]
    if unit != "phone" and not strip_punctuation and [*map(_has_punctuation, split)] == [True, False]:
        problem = "the hypotheses lack the references' punctuation, which counts as errors"
        warn(f"{problem}. Give --strip_punctuation, or strip_punctuation=True in Python.")
    reference, hypothesis = (
        {key: transcript(key, side[key], words[key]) for key in side} for side, words in zip(sides, split)
    )
    return count_errors(reference, hypothesis, unit)


def _tiers(key: str, value: Any) -> Tiers:
    tiers = value._asdict() if isinstance(value, Alignment) else value
    if not isinstance(tiers, Mapping) or not tiers.keys() & set(TIERS):
        remedy = 'Give a jasr.Alignment, or a mapping from "words" or "phones" to spans'
        raise InputError(f"the alignment {key} is {value!r:.60}. {remedy}.")
    return {tier: {"": list(tiers[tier])} for tier in TIERS if tiers.get(tier)}


def _candidates(given: Aligned, kinds: Sequence[str], ctm_tier: str, encoding: str) -> list[Alignments]:
    if is_path(given):
        return list(read_alignments(Path(given).expanduser(), Reading(encoding), kinds, ctm_tier))
    if not isinstance(given, Mapping):
        return [Alignments({"alignment": _tiers("given", given)}, {"alignment": Path("alignment")})]
    by_id = {str(key): _tiers(key, value) for key, value in given.items()}
    return [Alignments({key: tiers for key, tiers in by_id.items() if tiers}, {})]


def compare_alignments(
    reference: Aligned, hypothesis: Aligned, *, ctm_tier: str = "words", encoding: str = ""
) -> dict[str, BoundaryErrors]:
    """Measures how far the word and phone boundaries of one alignment lie from those of another.

    Words and phones are paired by edit distance, ignoring case, punctuation and stress marks.

    Args:
        reference: A TextGrid, a CTM, a TIMIT `.wrd` or `.phn` file, or a folder of such files; an `Alignment`; or a
            mapping by id, whose values are `Alignment`s or mappings from `"words"` and `"phones"` to spans.
        hypothesis: The alignment to measure, in any of the same forms.
        ctm_tier: Whether a CTM file holds `"words"` or `"phones"`. A file whose name contains "word" or "phone" is read
            as its name says.
        encoding: The encoding of text that is not UTF-8.

    Returns:
        A mapping from `"words"` and `"phones"` to `jasr.scoring.BoundaryErrors`. A tier is present only if both
        alignments have it.

    Examples:
        >>> truth = {"a": {"words": [("good", 0.1, 0.4), ("day", 0.4, 0.8)]}}
        >>> compare_alignments(truth, {"a": {"words": [("Good", 0.12, 0.41), ("day!", 0.41, 0.8)]}})
        {'words': BoundaryErrors(mean=10.0 ms, matched=2, tokens=2)}
    """
    if ctm_tier not in TIERS:
        raise InputError(f"ctm_tier cannot be {ctm_tier!r}. Choose one of {', '.join(TIERS)}.")
    # If a folder has several kinds of file, use the kinds that share the most ids. Ties go to the first listed.
    references = _candidates(reference, ("TIMIT", "TextGrid", "CTM"), ctm_tier, encoding)
    kinds = ("TextGrid", "CTM", "TIMIT") if references[0].stems else ("CTM", "TextGrid", "TIMIT")
    hypotheses = _candidates(hypothesis, kinds, ctm_tier, encoding)
    choices = (
        (reference.by_id, hypothesis.by_id, paired_ids(reference, hypothesis))
        for reference in references
        for hypothesis in hypotheses
    )
    said, heard, pairs = max(choices, key=lambda choice: len(choice[2]))
    if not pairs:
        ids = " against ".join(listing(sorted(side), 2) or "none" for side in (said, heard))
        raise InputError(f"the alignments have no id in common: {ids}. Name the utterances alike in both.")
    if strays := sorted(heard.keys() - pairs.values()):
        warn(f"the score leaves out {counted(strays, 'utterance')} with no reference: {listing(strays, 3)}")
    if lacking := sorted(said.keys() - pairs.keys()):
        warn(
            f"nothing is matched in {counted(lacking, 'utterance')} with no hypothesis: {listing(lacking, 3)}"
        )
    errors = {}
    for tier in TIERS:
        truths = {key: tiers[tier] for key, tiers in said.items() if tier in tiers}
        tracks = {key: heard[other][tier] for key, other in pairs.items() if tier in heard[other]}
        if truths.keys() & tracks.keys():
            errors[tier] = boundary_errors(truths, tracks, tier)
    if not errors:
        remedy = "Give the same tier of both; a CTM of phones needs `phone` in its name, or --unit=phone"
        raise InputError(f"one alignment has only words, and the other only phones. {remedy}.")
    if not any(tier.matched for tier in errors.values()):
        raise InputError(
            "the alignments have no label in common. Give two alignments of the same transcripts."
        )
    return errors
