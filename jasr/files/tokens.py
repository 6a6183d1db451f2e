"""A CTC network's list of tokens, in the order of its outputs."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jasr.errors import InputError
from jasr.files.reading import Reading
from jasr.files.text import read_verbatim

# The token may be a space.
_NUMBERED = re.compile(r"\s*?(\S+|\s)?[ \t]+(\d+)\s*")
# SentencePiece gives each piece a log probability.
_SCORED = re.compile(r"([^\t]+)\t(-?\d[\d.e+-]*)")
# k2's lists end with disambiguation symbols (#0, #1...), which the network does not score.
_DISAMBIGUATION = re.compile(r"#\d+")


def _by_number(pairs: Iterable[tuple[Any, Any]], source: object) -> list[Any]:
    tokens = dict[int, Any]()
    for token, number in pairs:
        if type(number) is not int:
            remedy = "Give one flat table of tokens and their columns, as in vocab.json"
            raise InputError(f"{source} gives {token!r} the column {number!r:.40}. {remedy}.")
        if tokens.setdefault(number, token) != token:
            problem = f"{source} gives {tokens[number]!r} and {token!r} the same number, {number}"
            raise InputError(f"{problem}. Give each token its column, or list the tokens alone, in order.")
    if missing := set(range(len(tokens))) - tokens.keys():
        remedy = "Number the columns from 0, the blank included, or list the tokens alone, in order"
        raise InputError(f"{source} has no token with the number {min(missing)}. {remedy}.")
    return [tokens[number] for number in range(len(tokens))]


def as_tokens(given: Any, source: object) -> list[str]:
    """Validates and lists the tokens, given either in order or as a mapping from token to column."""
    if not isinstance(given, Iterable):
        raise InputError(f"{source} is {given!r:.60}. Give a file, a list, or a mapping to columns.")
    tokens = _by_number(given.items(), source) if isinstance(given, Mapping) else list(given)
    if len(tokens) < 2 or not all(isinstance(token, str) for token in tokens):
        raise InputError(f"{source} holds {tokens!r:.60}. Give a token for each column of the scores.")
    first = dict[str, int]()
    for column, token in enumerate(tokens):
        if first.setdefault(token, column) != column:
            raise InputError(f"{source} has {token!r} for columns {first[token]} and {column}. Rename one.")
    while len(tokens) > 2 and _DISAMBIGUATION.fullmatch(tokens[-1]):
        tokens.pop()
    return tokens


def _json(path: Path, text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: this is not JSON: {error.msg}. Copy it again.") from error


def _with_added(tokens: list[str], path: Path, reading: Reading) -> list[str]:
    """Hugging Face lists the tokens that follow those of vocab.json in a file beside it."""
    added = _json(path, read_verbatim(path, reading)) if path.is_file() else None
    later = (
        {number: token for token, number in added.items() if type(number) is int}
        if isinstance(added, dict)
        else {}
    )
    while len(tokens) in later and later[len(tokens)] not in tokens:
        tokens.append(later[len(tokens)])
    return tokens


def read_tokens(path: Path, reading: Reading) -> list[str]:
    """Reads a file that has one token on each line, lines of `token column`, SentencePiece's vocabulary, or JSON.

    The tokens are not normalised, since a network may tell apart two that Unicode takes for the same.
    """
    text = read_verbatim(path, reading)
    if path.suffix.lower() == ".json" or re.match(r'\s*[{[]\s*"[^"\n]*"\s*[:,]', text):
        return _with_added(as_tokens(_json(path, text), path), path.with_name("added_tokens.json"), reading)
    lines = {number: line for number, line in enumerate(re.split(r"\r\n?|\n", text), 1) if line}
    scored = [_SCORED.fullmatch(line) for line in lines.values()]
    if all(scored) and any(match and match[2][0] == "-" for match in scored):
        return as_tokens([match[1] for match in scored if match], path)
    pairs = [match for line in lines.values() if (match := _NUMBERED.fullmatch(line))]
    if pairs and len(pairs) == sum(not line.isspace() for line in lines.values()):
        return as_tokens(_by_number(((pair[1] or " ", int(pair[2])) for pair in pairs), path), path)
    for number, line in lines.items():
        if len(line.split()) > 1:
            remedy = "Write every line as `token` alone, or every line as `token column`"
            raise InputError(f"{path}:{number}: {line!r:.60} is not one token. {remedy}.")
    return as_tokens([line.strip() or " " for line in lines.values()], path)
