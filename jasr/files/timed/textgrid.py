"""Reading Praat's TextGrids with praatio, and what the names of their tiers mean."""

import re
from collections.abc import Container
from pathlib import Path
from typing import NamedTuple

from praatio.utilities.textgrid_io import parseTextgridStr

from jasr.errors import InputError
from jasr.files import PLAIN, Reading, read_text
from jasr.files.timed.spans import Span

# The long form is the short form plus text to skip: field names, `=`, indices in brackets, and comments after `!`.
_TOKEN = re.compile(
    r'"(?P<text>[^"]*(?:""[^"]*)*)"|(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)'
    r'|<(?P<flag>exists|absent)>|!.*|\[\d*\]|[^\W\d]\w*|(?P<quote>")'
)
# The values in order, by kind: a text, a number, a flag, and the class of an interval tier or a point tier.
_SHAPE = re.compile(r"ttnnf(?:n(?:Itnnn(?:nnt)*|Ptnnn(?:nt)*)*)?")
_CLASSES = {'"IntervalTier"': "I", '"TextTier"': "P"}
_REMEDY = "Open it in Praat, and save it again as a text file"
_ALIGNED_TIER = re.compile(
    r"(?:(?P<speaker>.*) - )?(?P<kind>words?|phones?|phonemes?|unsaid|untranscribed|ORT-MAU|KAN-MAU|MAU)"
    r"(?P<earlier> \(input\))?(?: \(\d+\))*",
    re.IGNORECASE,
)
_KINDS = {"word": "words", "ort-mau": "words"} | dict.fromkeys(
    ("phone", "phoneme", "phonemes", "mau"), "phones"
)


class Tier(NamedTuple):
    """A tier's labelled intervals, or its points as spans of no length, each with its line number in the file."""

    name: str
    spans: list[Span]
    lines: list[int]
    is_points: bool = False


class Grid(NamedTuple):
    tiers: list[Tier]
    start: float = 0.0
    end: float = 0.0


def aligned_tier(name: str) -> tuple[str, str] | None:
    """The speaker and the kind of a tier that an aligner wrote, such as `words` or `ann - phones`."""
    if not (match := _ALIGNED_TIER.fullmatch(name)):
        return None
    kind = "earlier" if match["earlier"] else match["kind"].lower()
    return match["speaker"] or "", _KINDS.get(kind, kind)


def unused_name(name: str, used: Container[str]) -> str:
    candidate, number = name, 1
    while candidate in used:
        candidate = f"{name} ({(number := number + 1)})"
    return candidate


def _tier_starts(values: list[tuple[str, int]]) -> set[int]:
    """A tier's class is followed by a text and a number, as a label that spells a class never is."""
    triples = enumerate(zip(values, values[1:], values[2:]))
    return {
        at for at, (kind, name, time) in triples if kind[0] in _CLASSES and name[0][0] == '"' != time[0][0]
    }


def _values(path: Path, content: str) -> list[tuple[str, int]]:
    """The file's values as they are written, each with its line. praatio would accept a damaged or truncated file."""
    values, shape, line, place = list[tuple[str, int]](), list[str](), 1, 0
    for token in (token for token in _TOKEN.finditer(content) if token.lastgroup):
        line, place = line + content.count("\n", place, token.start()), token.start()
        values.append((token[0], line))
        shape.append((token.lastgroup or "")[0])
    for at in _tier_starts(values):
        shape[at] = _CLASSES[values[at][0]]
    kinds = "".join(shape)
    if (good := fitting.end() if (fitting := _SHAPE.match(kinds)) else 0) == len(kinds):
        return values
    if (stray := re.compile("n{0,2}").match(kinds, good).end()) == len(kinds):  # type: ignore[union-attr]
        raise InputError(f"{path}:{line}: the TextGrid ends before a label. {_REMEDY}.")
    problem = (
        "in place of a label in quotes"
        if kinds[stray] == "n"
        else "out of place, or a quote that is not doubled"
    )
    raise InputError(
        f"{path}:{values[stray][1]}: the TextGrid has {values[stray][0]:.40} {problem}. {_REMEDY}."
    )


def read_textgrid(path: Path, reading: Reading = PLAIN) -> Grid:
    """Reads a TextGrid in the long or the short form. The second of two tiers named `ann` becomes `ann (2)`."""
    content = re.sub(r"\r+\n?", "\n", read_text(path, reading))
    if not content.strip():
        return Grid([])
    if not re.match(r'[^"]*"ooTextFile[^"]*"[^"]*"TextGrid"', content):
        raise InputError(f"{path}:1: this is not a TextGrid in the long or the short text form. {_REMEDY}.")
    values = _values(path, content)
    # praatio drops minus signs in the long form, and looks for keywords inside labels. So it gets the short form, with
    # each text's index in place of the text.
    starts = _tier_starts(values)
    short = [text if text[0] != '"' or at in starts else f'"{at}"' for at, (text, _) in enumerate(values)]
    # It also takes a number with no point for an integer.
    short = [re.sub(r"^([-+]?\d+)(?=[eE])", r"\1.0", text) for text in short]
    parsed = parseTextgridStr("\n".join(["", *short, ""]), True)["tiers"] if starts else []

    def text_at(index: str) -> str:
        return values[int(index)][0][1:-1].replace('""', '"').strip()

    sizes = [(5, len(parsed))] * (len(values) > 5) + [
        (int(tier["name"]) + 3, len(tier["entries"])) for tier in parsed
    ]
    for (size, line), held in ((values[at], held) for at, held in sizes if values[at][0] != str(held)):
        raise InputError(
            f"{path}:{line}: the TextGrid promises {size} items here, and holds {held}. {_REMEDY}."
        )
    grid = Grid([], float(values[2][0]), float(values[3][0]))
    for number, found in enumerate(parsed, 1):
        name = unused_name(
            " ".join(text_at(found["name"]).split()) or f"tier {number}", [tier.name for tier in grid.tiers]
        )
        grid.tiers.append(tier := Tier(name, [], [], found["class"] == "TextTier"))
        for *times, index in found["entries"]:
            span = Span(text_at(index), float(times[0]), float(times[-1]))
            line = values[int(index)][1]
            if span.label and span.end < span.start:
                raise InputError(f"{path}:{line}: the interval ends before it starts. Correct its times.")
            if span.label or tier.is_points:
                tier.spans.append(span)
                tier.lines.append(line)
    return grid
