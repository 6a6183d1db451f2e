"""Stored outputs of a CTC network, as log probabilities."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jasr.api.inputs import Corpus, is_path, read_corpus
from jasr.data import Utterance
from jasr.data.screening import Skipped
from jasr.data.utterance import words_of
from jasr.errors import InputError
from jasr.files.matrices import matrix_listing, read_array

ScoreCorpus = Corpus | Mapping[str, ArrayLike]
LogProbabilities = Float[np.ndarray, "T tokens"]

# How far a frame's probabilities may sum from 1, after half precision or Kaldi's compression.
_TOLERANCE = 0.05
# Stands for log 0, so that a transcript with an impossible token still aligns, with a low confidence.
_FLOOR = -1000.0
_MOST_OVERRUN_SECONDS = 0.5
# How many scores are in memory at once, and how many utterances with their graphs.
_MOST_SCORES, _MOST_UTTERANCES = 1 << 26, 2048


def _are_distributions(probabilities: Float[np.ndarray, "T J"]) -> bool:
    return bool((abs(probabilities.sum(1) - 1) < _TOLERANCE).all())


def _as_frames(array: np.ndarray, width: int, least: int, name: str) -> Float[np.ndarray, "T tokens"]:
    shape = array.shape
    if array.ndim == 3 and 1 in shape[:2]:
        array = array.reshape(shape[0] * shape[1], shape[2])
    if array.ndim != 2 or array.dtype.kind not in "fiu" or not array.size:
        remedy = f"Save one utterance's scores, as numbers of shape (frames, {width})"
        raise InputError(f"{name} holds {array.dtype} of shape {shape}. {remedy}.")
    if not least <= array.shape[1] <= width:
        remedy = "Give the token list of the network that made it"
        if len(array) == width:
            remedy = "Transpose it, so that each row is a frame"
        elif array.shape[1] == width + 1:
            remedy += f"; if the last column is a blank that the list lacks, give --blank={width}"
        raise InputError(f"{name} has shape {shape}, but there are {width} tokens. {remedy}.")
    return array


def log_probabilities(array: np.ndarray, width: int, name: str, spare: int = 0) -> LogProbabilities:
    """Checks an array of logits, log probabilities or probabilities, and converts it to log probabilities.

    The last `spare` tokens need no column.
    """
    given = _as_frames(array, width, width - spare, name)
    scores = given.astype(np.float32)
    if not (is_finite := np.isfinite(scores.max(1))).all():
        problem = f"{name} has NaN, +inf or nothing but -inf in frame {is_finite.argmin()}"
        raise InputError(f"{problem}. Compute it again, in float32 if half precision overflowed.")
    if len(scores) == width and scores.max() <= 1:
        shares = scores if scores.min() >= 0 else np.exp(scores)
        if _are_distributions(shares.T) and not _are_distributions(shares):
            raise InputError(
                f"{name} has a distribution in each column. Transpose it, so that rows are frames."
            )
    if scores.min() >= 0 and scores.max() <= 1 + _TOLERANCE:
        if not _are_distributions(scores):
            problem = f"{name} lies between 0 and 1, as probabilities do, but some frames do not sum to 1"
            raise InputError(f"{problem}. Save the logits, without padding.")
        # A zero probability has underflowed, so replace it by the smallest value of its dtype.
        least = np.finfo(np.float16 if given.dtype == np.float16 else np.float32).smallest_subnormal
        scores = np.log(np.maximum(scores, least, dtype=np.float64)).astype(np.float32)
    elif scores.min() >= 0 and _are_distributions(np.exp(-scores)):
        raise InputError(f"{name} holds costs, which are negated log probabilities. Change their sign.")
    scores = np.maximum(scores - scores.max(1, keepdims=True), _FLOOR)
    scores = np.pad(scores, [(0, 0), (0, width - scores.shape[1])], constant_values=_FLOOR)
    return scores - np.log(np.exp(scores).sum(1, keepdims=True))


class StoredScores(NamedTuple):
    """An utterance whose scores are not read yet. `source` is an array, or an `Utterance` that says where it is."""

    id: str
    source: Any
    words: tuple[str, ...] | None

    def read(self, width: int, spare: int, seconds: float | None, load: Callable) -> LogProbabilities:
        """`seconds` is the time between rows, which a segment needs. `load(path, offset, name)` reads a matrix."""
        if not isinstance(utterance := self.source, Utterance):
            try:
                array = np.asarray(utterance)
                # NumPy does not count bfloat16 among its floats.
                array = array.astype(np.float32) if array.dtype.name == "bfloat16" else array
            except (TypeError, ValueError, RuntimeError) as error:
                raise InputError(f"{self.id} is not an array: {error}. Give a NumPy array.") from error
            return log_probabilities(array, width, f"the array of {self.id}", spare)
        path = utterance.audio
        if not utterance.is_features and not (
            isinstance(path, Path) and (path := path.with_suffix(".npy")).is_file()
        ):
            remedy = "Give the network's scores for it, as a .npy file or in a Kaldi archive"
            raise InputError(f"{utterance.audio} is not a matrix of scores. {remedy}.")
        name = str(path) if utterance.offset is None else f"{utterance.id} in {path}"
        scores = load(path, utterance.offset, name)
        if not utterance.start and utterance.end is None:
            return scores
        if seconds is None:
            raise InputError(
                f"{utterance.audio} is cut into segments. Give --frame_seconds, to find their rows."
            )
        rows = scores[
            round(utterance.start / seconds) : None
            if utterance.end is None
            else round(utterance.end / seconds)
        ]
        # A network's last row ends a little before its audio does.
        if (
            utterance.start >= len(scores) * seconds
            or (utterance.end or 0) > len(scores) * seconds + _MOST_OVERRUN_SECONDS
        ):
            problem = f"{utterance.id} lies outside the {len(scores) * seconds:.2f} s of {name}"
            raise InputError(f"{problem}. Check its times, and --frame_seconds.")
        if not len(rows):
            raise InputError(f"{utterance.id} is shorter than a row of {name}. Check its times.")
        # A view would keep the whole recording's matrix in memory.
        return rows.copy()


def stored_scores(
    corpus: ScoreCorpus, transcripts: Mapping[str, Any] | None, encoding: str
) -> list[StoredScores]:
    """Lists a corpus's utterances without reading their scores. `transcripts` override those of the corpus."""
    if isinstance(corpus, Mapping):
        if not corpus:
            raise InputError("the corpus holds nothing. Give each utterance's scores under its id.")
        listed = [StoredScores(key, scores, None) for key, scores in corpus.items()]
    else:
        corpus = matrix_listing(Path(corpus).expanduser()) if is_path(corpus) else corpus
        listed = [
            StoredScores(utterance.id, utterance, utterance.words)
            for utterance in read_corpus(corpus, encoding=encoding)
        ]
    texts = transcripts or {}
    return [
        each._replace(words=words_of(texts[each.id], each.id)) if each.id in texts else each
        for each in listed
    ]


def read_in_groups(
    corpus: Iterable[StoredScores], tokens: Sequence[str], seconds: float | None, skipped: Skipped
) -> Iterator[dict[str, LogProbabilities]]:
    """Reads the scores in groups that fit in memory."""
    group, size = dict[str, LogProbabilities](), 0
    # Hugging Face's tokenizers add these at the end, whether or not the network has columns for them.
    spare = len([*itertools.takewhile(("<s>", "</s>").__contains__, tokens[::-1])])

    @functools.lru_cache(1)  # A recording's segments follow each other.
    def load(path: Path, offset: int | None, name: str) -> LogProbabilities:
        return log_probabilities(read_array(path, offset), len(tokens), name, spare)

    for stored in corpus:
        try:
            group[stored.id] = stored.read(len(tokens), spare, seconds, load)
        except InputError as error:
            skipped[stored.id] = str(error)
            continue
        size += group[stored.id].size
        if size > _MOST_SCORES or len(group) == _MOST_UTTERANCES:
            yield group
            group, size = {}, 0
    if group:
        yield group
