"""Normalising word and phone labels, so that two alignments can be matched."""

import re
import unicodedata
from collections.abc import Sequence

from jasr.files.timed.spans import Span

PAUSES = {"", "sil", "sp", "<sil>", "<eps>", "<s>", "</s>", "<p:>", "!sil", "{sl}"}
_TIMIT_PAUSES = {"h#", "pau", "epi"}
# TIMIT's closures, each with the releases that form one phone with it. A closure with no release stands for the
# first one listed.
_RELEASES = {
    "bcl": ("b",),
    "dcl": ("d", "jh"),
    "gcl": ("g",),
    "pcl": ("p",),
    "tcl": ("t", "ch"),
    "kcl": ("k",),
}
_ALLOPHONES = {"ax": "ah", "ax-h": "ah", "ix": "ih", "axr": "er", "ux": "uw", "hv": "hh"}
_ALLOPHONES |= {"el": "l", "em": "m", "en": "n", "nx": "n", "eng": "ng"}
_GLOTTAL_STOP = "q"
# TIMIT's flap `dx` matches both t and d, since a dictionary may spell it as either.
FLAPS = ({"dx", "t"}, {"dx", "d"})
# Stress marks, and Kaldi's word-position suffixes such as _B.
_PHONE_MARKS = re.compile(r"[ˈˌ]|(?<=[^\W\d])[012]?(_[bies])?$")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


def plain_word(label: str) -> str:
    """Returns the word without case or punctuation, or "" for a pause."""
    if (label := label.strip().casefold()) in PAUSES:
        return ""
    letters = unicodedata.normalize("NFC", _VARIANT.sub("", label))
    return "".join(letter for letter in letters if unicodedata.category(letter)[0] not in "PZC")


def plain_phone(label: str) -> str:
    """Returns the phone without case, stress or word position, or "" for a pause."""
    label = _PHONE_MARKS.sub("", label.strip().casefold())
    return "" if label in PAUSES or label in _TIMIT_PAUSES else label


def is_timit(phones: Sequence[Span]) -> bool:
    return any(span.label.lower() in _RELEASES or span.label.lower() == "h#" for span in phones)


def folded(phones: Sequence[Span]) -> list[Span]:
    """Maps TIMIT's plain phones to CMUdict's ARPAbet, except for the flap. A closure merges with its release."""
    spans: list[Span] = []
    for before, span in zip([None, *phones], phones):
        if before and span.label in _RELEASES.get(before.label, ()) and span.start - before.end < 1e-3:
            spans[-1] = span._replace(start=before.start)
        elif span.label in _RELEASES:
            spans.append(span._replace(label=_RELEASES[span.label][0]))
        elif span.label != _GLOTTAL_STOP:
            spans.append(span._replace(label=_ALLOPHONES.get(span.label, span.label)))
    return spans
