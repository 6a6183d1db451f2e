"""What a transcript holds that nobody says: markup, and characters that cannot be seen."""

import html
import html.entities
import re
import unicodedata
from collections.abc import Container, Sequence

# Invisible characters that may stand between words as well as inside a word.
BREAKS = "\u200b\u200e\u200f"
# Invisible characters that are part of the spelling in Persian, Mongolian and the Indic scripts.
_SHAPING = "\u200c\u200d\u180b-\u180f"
# Control characters, and the rest of those that Unicode calls ignorable.
_IGNORABLE = (
    "\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\u00ad\u034f\u061c\u115f\u1160\u17b4\u17b5\u202a-\u202e\u2060-\u206f"
    "\u3164\ufe00-\ufe0f\ufeff\uffa0\ufff9-\ufffc\U000e0000-\U000e0fff"
)
INSIDE_WORDS = re.compile(f"[{_IGNORABLE}{_SHAPING}]")
INVISIBLE = re.compile(f"[{_IGNORABLE}{_SHAPING}{BREAKS}]")
# A shaping character counts only after a letter of a script that has a use for it.
_IDLE = re.compile(f"[{_IGNORABLE}]|(?<![\u0600-\u1cff\ua800-\uabff\ufb50-\ufdff\ufe70-\ufefc])[{_SHAPING}]+")

_ENTITY = re.compile(r"&(#\d{1,7}|#x[\da-f]{1,6}|[a-z][a-z\d]+);", re.IGNORECASE)
_ELEMENT = re.compile(r"<(?P<closing>/?)(?P<name>[a-z][\w:-]*)(?P<rest>[\s./][^<>]*)?>", re.IGNORECASE)
# Comments and declarations, WebVTT's and Whisper's timestamps, and the >> that marks a new speaker in captions.
_DIRECTIVE = re.compile(
    r"<!--.*?-->|<![A-Z[][^<>]*>|<\?[^<>]*\?>|<\d+:[\d:.]+>|<\|[^<>|]*\|>|(?<!\S)>>+", re.IGNORECASE
)
_ATTRIBUTE = re.compile(r"""[\w:-]+\s*=\s*("[^"]*"|'[^']*'|\S*)""")
# The most words of the speaker's name in WebVTT's <v Ann>.
_MOST_NAME_WORDS = 8
_STYLE = re.compile(r"\{\\[^{}]*\}|\{/?[biu]\}")
# The inline elements of HTML and WebVTT. They may open or close in the middle of a word.
_INLINE = {"a", "b", "c", "em", "font", "i", "lang", "mark", "ruby", "span", "strong", "sub", "sup", "u"}
# Tags that separate words: sentence marks, pauses, layout, and GigaSpeech's punctuation.
_PARTING = {"s", "sil", "br", "break", "div", "hr", "li", "p", "speak", "v"}
_PARTING |= {"comma", "period", "questionmark", "exclamationpoint"}


def _character(entity: re.Match[str]) -> str:
    if entity[1].startswith("#"):
        return html.unescape(entity[0])
    names = html.entities.html5
    return names.get(f"{entity[1]};") or names.get(f"{entity[1].lower()};", entity[0])


def _without_markup(text: str, vocabulary: Container[str]) -> str:
    def replaced(match: re.Match[str], replacement: str) -> str:
        whole = match.string
        start, end = whole.rfind(" ", 0, match.start()) + 1, whole.find(" ", match.end())
        token = whole[start:] if end < 0 else whole[start:end]
        return match[0] if match[0] in vocabulary or token in vocabulary else replacement

    text = _ENTITY.sub(lambda entity: replaced(entity, _character(entity)), text)
    closed = {tag["name"].lower() for tag in _ELEMENT.finditer(text) if tag["closing"]}

    def element(tag: re.Match[str]) -> str:
        name, rest = tag["name"].lower(), tag["rest"] or ""
        others, attributes = _ATTRIBUTE.subn("", rest)
        # Words in a tag describe a sound, as in <a cough>, or follow a stray <. They are never dropped as markup.
        words = sum(any(map(str.isalnum, word)) for word in f"{name}{others}".split()[1:])
        is_bare = words <= (_MOST_NAME_WORDS if name in ("v", "lang") else 2 * attributes)
        is_markup = is_bare and (attributes or name in closed or name in _INLINE | _PARTING)
        # A tag that is not markup, such as <noise> or <unk>, stands for a sound and is kept.
        return replaced(tag, "" if name in _INLINE else " ") if is_markup else tag[0]

    text = _ELEMENT.sub(element, _STYLE.sub(lambda style: replaced(style, ""), text))
    return _DIRECTIVE.sub(lambda directive: replaced(directive, " "), text)


def spoken_tokens(tokens: Sequence[str], vocabulary: Container[str] = ()) -> list[str]:
    """Removes markup, and invisible characters that spell nothing. Tokens in the vocabulary are kept as they are."""

    def visible(token: str) -> str:
        if token in vocabulary or not INSIDE_WORDS.search(token):
            return token
        return unicodedata.normalize("NFC", _IDLE.sub("", token))

    return [*filter(None, map(visible, _without_markup(" ".join(tokens), vocabulary).split()))]
