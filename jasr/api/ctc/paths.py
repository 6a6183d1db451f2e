"""Paths through CTC scores: the greedy path, word confidences, and signs of a bad alignment.

Times in a `TimedPath` here are in frames. Times in the results are in seconds.
"""

import itertools
import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

from jasr.api.ctc.language import piece_marks
from jasr.api.ctc.scores import LogProbabilities
from jasr.files import normalized
from jasr.graphs.topologies import CtcTopology
from jasr.graphs.word_graphs import TimedPath
from jasr.scoring import Span

# The token for a word that the real tokens cannot spell. Its scores are appended after theirs.
WILDCARD = "<*>"
_SURE_BLANK = 0.999
_UNSPOKEN = ("<s>", "</s>", "<pad>", "<sos/eos>")


def frames_to_search(scores: LogProbabilities, blank: int) -> Int[np.ndarray, " kept"]:
    """Returns the frames to search. A run of near-certain blanks keeps only its ends, as no path advances inside."""
    is_sure = np.pad(scores[:, blank] > np.log(_SURE_BLANK), 1)
    return np.flatnonzero(~(is_sure[:-2] & is_sure[1:-1] & is_sure[2:]))


def in_all_frames(path: TimedPath, kept: Int[np.ndarray, " kept"]) -> TimedPath:
    """Converts the times of a path through only the `kept` frames to times among all frames."""
    words, tokens = (
        [Span(label, int(kept[int(start)]), int(kept[int(end) - 1]) + 1) for label, start, end, _ in spans]
        for spans in (path.words, path.phones)
    )
    return TimedPath(path.score, words, tokens)


def greedy_path(scores: LogProbabilities, topology: CtcTopology) -> TimedPath:
    """Each frame's best token. With no separator and no word pieces, each token is a word."""
    best, marks = scores.argmax(1), piece_marks(topology.tokens)
    bounds = [0, *(np.flatnonzero(np.diff(best)) + 1).tolist(), len(best)]
    words, tokens, is_inside = list[Span](), list[Span](), False
    for start, end in itertools.pairwise(bounds):
        token = topology.tokens[best[start]]
        if best[start] == topology.blank or token in _UNSPOKEN:
            continue
        piece = match.groupdict() if marks and (match := marks.fullmatch(token)) else {"text": token}
        if token == topology.separator or piece.get("starts") is not None:
            is_inside = False
        if token != topology.separator and (text := piece["text"].strip()):
            tokens.append(Span(token, start, end))
            if is_inside:
                words[-1] = Span(words[-1].label + text, words[-1].start, end)
            else:
                words.append(Span(text, start, end))
            is_inside = bool(topology.separator or marks)
        is_inside &= piece.get("ends") is None
    return TimedPath(
        float(scores.max(1).sum()), [word._replace(label=_text_of(word.label)) for word in words], tokens
    )


def _text_of(pieces: str) -> str:
    """SentencePiece spells a rare character in its bytes, as <0xC3><0xA9>."""

    def decoded(run: re.Match[str]) -> str:
        return bytes.fromhex(re.sub("<0x|>", "", run[0])).decode(errors="replace")

    return normalized(re.sub("(?:<0x[0-9A-F]{2}>)+", decoded, pieces))


def posteriors_of(
    path: TimedPath, scores: LogProbabilities, topology: CtcTopology
) -> Float[np.ndarray, " T"]:
    """Returns the posterior of each frame's aligned token, or NaN at blanks, separators and wildcards."""
    posteriors = np.full(len(scores), np.nan)
    columns = {name: at for at, name in enumerate(topology.tokens)}
    for token, start, end, _ in path.phones:
        if token not in (WILDCARD, topology.separator):
            posteriors[int(start) : int(end)] = np.exp(scores[int(start) : int(end), columns[token]])
    return posteriors


def mean_posterior(posteriors: Float[np.ndarray, " T"]) -> float:
    return 0.0 if np.isnan(posteriors).all() else float(np.nanmean(posteriors))


def in_seconds(spans: Iterable[Span], posteriors: Float[np.ndarray, " T"], seconds: float) -> list[Span]:
    return [
        Span(
            label,
            round(start * seconds, 6),
            round(end * seconds, 6),
            mean_posterior(posteriors[int(start) : int(end)]),
        )
        for label, start, end, _ in spans
    ]


def timed_words(
    path: TimedPath, scores: LogProbabilities, topology: CtcTopology, seconds: float
) -> list[Span]:
    return in_seconds(path.words, posteriors_of(path, scores, topology), seconds)
