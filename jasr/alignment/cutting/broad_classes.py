"""What a letter or a phone may sound like, judging only by the name that Unicode gives its first character."""

import re
import unicodedata

# Means of the first two cepstra (energy, and low minus high frequencies), in standard deviations of speech.
_VOWEL, _SIBILANT, _CONSONANT, _UNKNOWN = (0.6, 0.2), (0.0, -1.5), (-0.5, 0.1), (0.0, 0.0)
_NAME = re.compile(r"\b(?:LETTER|LIGATURE|CHARACTER|SYLLABLE|\w+SEONG) (?:.*? )??(\w+)(?: WITH .*)?$")
# Consonants whose names start with E, such as Cyrillic's EM and the IPA's ENG, would otherwise pass for vowels.
_NAMED_WITH_E = re.compile(r"^E(?=(?:[FLMNRS]|NG|[STZ]H)$)")


def likely_sound(phone: str) -> tuple[float, float]:
    """Guesses a phone's first two cepstra, as a hint for a flat start that training soon overrules.

    >>> [likely_sound(phone) for phone in ("AH0", "é", "ə", "я")] == 4 * [_VOWEL]
    True
    >>> [likely_sound(phone) for phone in ("SH", "ʃ", "с", "σ")] == 4 * [_SIBILANT]
    True
    >>> [likely_sound(phone) for phone in ("ŋ", "м", "中")] == [_CONSONANT, _CONSONANT, _UNKNOWN]
    True
    """
    if not (match := _NAME.search(unicodedata.name(phone[0], ""))):
        return _UNKNOWN
    name = _NAMED_WITH_E.sub("", match[1])
    if name[0] in "AEIOUY" or name == "SCHWA":
        return _VOWEL
    return _SIBILANT if name[0] in "SZ" else _CONSONANT
