"""Words and phones in the form in which two alignments of them are matched."""

import re
import unicodedata
from collections.abc import Sequence

from jasr.scoring.timed import Span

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
# A dictionary spells a flap as either stop.
FLAPS = ({"dx", "t"}, {"dx", "d"})
# Stress, and Kaldi's position in the word.
_PHONE_MARKS = re.compile(r"[ˈˌ]|(?<=[^\W\d])[012]?(_[bies])?$")
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")


def plain_word(label: str) -> str:
    """Without case or punctuation, and empty for a pause."""
    if (label := label.strip().casefold()) in PAUSES:
        return ""
    letters = unicodedata.normalize("NFC", _VARIANT.sub("", label))
    return "".join(letter for letter in letters if unicodedata.category(letter)[0] not in "PZC")


def plain_phone(label: str) -> str:
    """Without case or stress, and empty for a pause."""
    label = _PHONE_MARKS.sub("", label.strip().casefold())
    return "" if label in PAUSES or label in _TIMIT_PAUSES else label


def is_timit(phones: Sequence[Span]) -> bool:
    return any(span.label.lower() in _RELEASES or span.label.lower() == "h#" for span in phones)


def folded(phones: Sequence[Span]) -> list[Span]:
    """TIMIT's plain phones in the ARPAbet of CMUdict, and its flap. A stop starts with its closure."""
    spans: list[Span] = []
    for before, span in zip([None, *phones], phones):
        if before and span.label in _RELEASES.get(before.label, ()) and span.start - before.end < 1e-3:
            spans[-1] = span._replace(start=before.start)
        elif span.label in _RELEASES:
            spans.append(span._replace(label=_RELEASES[span.label][0]))
        elif span.label != _GLOTTAL_STOP:
            spans.append(span._replace(label=_ALLOPHONES.get(span.label, span.label)))
    return spans
