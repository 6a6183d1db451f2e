"""Spelling transcripts in a CTC network's tokens, and giving their alignments back the words as they are written."""

import itertools
from collections.abc import Sequence

from jasr.alignment import Alignment
from jasr.alignment.labels import merged_span
from jasr.api.ctc.language import Vocabulary
from jasr.api.ctc.paths import WILDCARD
from jasr.api.ctc.scores import StoredScores
from jasr.data import Utterance
from jasr.data.screening import Skipped, untranscribed
from jasr.errors import InputError
from jasr.language.lexicon import Lexicon, Pronunciation
from jasr.language.written import written_parts
from jasr.runtime import listing, warn


def _spoken(vocabulary: Vocabulary, tokens: Sequence[str], numbers: Lexicon) -> list[str]:
    """The words to align. A number that is read aloud stays as it is written."""
    runs = ((is_number, [*run]) for is_number, run in itertools.groupby(tokens, numbers.__contains__))
    return [word for is_number, run in runs for word in (run if is_number else vocabulary.transcript(run))]


def spelled_transcripts(
    vocabulary: Vocabulary,
    listed: Sequence[StoredScores],
    numbers: Lexicon,
    unknown_words: str,
    skipped: Skipped,
) -> tuple[dict[str, list[str]], Lexicon]:
    """Returns the transcripts to align, by id, and a lexicon that spells all their words in tokens."""
    texts = {each.id: _spoken(vocabulary, each.words, numbers) for each in listed if each.words is not None}
    for each in listed:
        if each.words is None:
            is_listed = isinstance(each.source, Utterance)
            skipped[each.id] = untranscribed(each.source) if is_listed else "`transcripts` lacks it"
    words = dict.fromkeys(word for text in texts.values() for word in text)
    entries = vocabulary.entries(words) | numbers
    if unknown := [word for word in words if word not in entries]:
        lacking = {key: [word for word in text if word not in entries] for key, text in texts.items()}
        first = next(each for each in listed if lacking.get(each.id))
        place = getattr(first.source, "place", "") or first.id
        problem = f"{place}: the tokens cannot spell {listing(unknown)}, from here on"
        if unknown_words == "error":
            raise InputError(f"{problem}. Write them out, or give --unknown_words=garbage or skip.")
        if unknown_words == "skip":
            skipped.update(
                {key: f"the tokens cannot spell {listing(bad)}" for key, bad in lacking.items() if bad}
            )
        else:
            warn(f"{problem}. A wildcard stands in for each.")
    return texts, entries | dict.fromkeys(unknown, (Pronunciation((WILDCARD,), 1.0),))


def with_written_words(
    vocabulary: Vocabulary, alignment: Alignment, tokens: Sequence[str], numbers: Lexicon
) -> Alignment:
    """Gives the alignment one span for each written word. If markup covers several words, nothing changes."""
    spelled = ((token, tuple(_spoken(vocabulary, [token], numbers))) for token in tokens)
    written = [part for token, words in spelled for part in written_parts(token, words)]
    if [word for _, words in written for word in words] != [span.label for span in alignment.words]:
        return alignment
    spans = iter(alignment.words)
    return alignment._replace(
        words=[merged_span(text, [next(spans) for _ in words]) for text, words in written]
    )
