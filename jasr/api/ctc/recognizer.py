"""`CtcRecognizer`, which gives the outputs of any CTC network to jasr's searches."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from jaxtyping import ArrayLike, Float

from jasr.alignment import Alignment
from jasr.api.ctc.alignment import alignments, failed
from jasr.api.ctc.language import Vocabulary, rescoring_model, searched_language, topology_of
from jasr.api.ctc.paths import greedy_path, timed_words
from jasr.api.ctc.scores import LogProbabilities, ScoreCorpus, read_in_groups, stored_scores
from jasr.api.ctc.search import Lists, beam_lists, exact_paths
from jasr.api.ctc.transcripts import spelled_transcripts, with_written_words
from jasr.api.inputs import PathLike, as_language_model, check_list_size, chosen_search, is_path
from jasr.api.transcription import Transcription
from jasr.data import Utterance
from jasr.data.screening import Skipped, report_skipped
from jasr.decoding.beam import beam_recursion
from jasr.errors import InputError
from jasr.files import Reading
from jasr.files.tokens import as_tokens, read_tokens
from jasr.graphs.builders import LexiconLike, units_of
from jasr.graphs.word_graphs import NgramGraph, TimedPath
from jasr.hmm.beam.search import DEFAULTS
from jasr.language import NgramModel
from jasr.language.lexicon import Lexicon
from jasr.lattices import Lattice
from jasr.models import Weights
from jasr.scoring import Span

Matrix = PathLike | Float[ArrayLike, "T tokens"]
Result = TypeVar("Result")
Text = str | Sequence[str]

_UNKNOWN_WORDS = ("garbage", "skip", "error")
_ALONE = "the utterance"


def _alone(scores: Matrix) -> ScoreCorpus:
    return [Utterance(_ALONE, scores)] if is_path(scores) else {_ALONE: scores}  # type: ignore[dict-item]


class CtcRecognizer:
    """Decodes and aligns the outputs of a CTC network (Graves et al., 2006).

    Decoding is greedy unless an `lm` or a `lexicon` supplies a vocabulary. With a vocabulary, a sentence `W`
    scores its best path plus `lm_weight × (log P(W) - penalty × len(W))`.

    In the methods, `scores` is an array or a `.npy` file of shape `[frames, tokens]`, which holds logits, log
    probabilities or probabilities. A `corpus` is a mapping from ids to such arrays, or anything that `jasr.read_corpus`
    takes and that lists `.npy` files or Kaldi archives. Bad input raises `InputError`.

    Args:
        tokens: The names of the network's output columns: a file, a list, or a mapping from tokens to columns.
        lexicon: The words and their spellings in tokens, or a plain list of words.
        lm: An ARPA file or an `NgramModel` over words, of any size and order.
        blank: The blank, as a token or a column. By default, the usual names for it are looked for.
        separator: The token between words, or `""` if there is none. By default, the usual names are looked for.
        frame_seconds: The time from one row of scores to the next. Only the methods that return times need it.
        lm_weight: The weight of the language model, above 0.
        penalty: The insertion penalty for each word.
        encoding: The encoding of text files that are not UTF-8.

    Examples:
        >>> import numpy as np
        >>> CtcRecognizer(["<blk>", "|", "a", "b"]).transcribe(np.eye(4)[[2, 2, 1, 3, 0, 3]])
        'a bb'
    """

    def __init__(
        self,
        tokens: PathLike | Sequence[str] | Mapping[str, int],
        lexicon: LexiconLike | Iterable[str] | None = None,
        lm: PathLike | NgramModel | None = None,
        *,
        blank: str | int | None = None,
        separator: str | None = None,
        frame_seconds: float | None = None,
        lm_weight: float = 1.0,
        penalty: float = 0.0,
        encoding: str = "",
    ) -> None:
        if not (0 < lm_weight < math.inf and math.isfinite(penalty)):
            raise InputError(
                f"cannot search with {lm_weight=}, {penalty=}. Give an lm_weight above 0, both finite."
            )
        if frame_seconds is not None and not 0 < frame_seconds < 1:
            raise InputError(
                f"frame_seconds cannot be {frame_seconds}. Give seconds, such as 0.02 for 20 ms."
            )
        reading = Reading(encoding)
        source = tokens if is_path(tokens) else "the token list"
        names = (
            read_tokens(Path(tokens).expanduser(), reading) if is_path(tokens) else as_tokens(tokens, source)
        )
        self.topology = topology_of(names, blank, separator, source)
        self._vocabulary = Vocabulary(self.topology, lexicon, reading)
        self._lm = None if lm is None else as_language_model(lm, reading)
        self._lm_path = lm if is_path(lm) else None
        self._frame_seconds, self._weights, self._encoding = (
            frame_seconds,
            Weights(lm_weight, penalty),
            encoding,
        )
        self._search: str | None = None
        self._beam = beam_recursion(**DEFAULTS)

    @functools.cached_property
    def _language(self) -> tuple[NgramModel, Lexicon] | None:
        is_greedy = self._lm is None and self._vocabulary.words is None
        return None if is_greedy else searched_language(self._vocabulary, self._lm, self._lm_path)

    @functools.cached_property
    def _graph(self) -> NgramGraph | None:
        if not self._language:
            return None
        lm, entries = self._language
        units = {word: units_of(word, entries, self.topology) for word in entries}
        return NgramGraph(lm, self.topology, units, True, *self._weights)

    def with_search(
        self,
        search: str | None = None,
        *,
        beam: float | None = None,
        max_active: int | None = None,
        lattice_beam: float | None = None,
    ) -> "CtcRecognizer":
        """Returns a recogniser that uses the exact search or the beam search.

        By default, a bigram of up to 30,000 words and 500,000 bigrams is searched exactly, and any other language model
        with a beam. Giving any of the three beam settings selects the beam search.

        Args:
            search: `"exact"` or `"beam"`.
            beam: As in `hmm.beam_search`.
            max_active: As in `hmm.beam_search`.
            lattice_beam: As in `hmm.beam_search`.

        Returns:
            A recogniser with that search, or this recogniser if no argument is given.
        """
        search, given = chosen_search(search, beam=beam, max_active=max_active, lattice_beam=lattice_beam)
        if not search:
            return self
        self._refuse_greedy("choice of search")
        other = copy.copy(self)
        other._search = search
        other._beam = beam_recursion(**{name: getattr(self._beam, name) for name in DEFAULTS} | given)
        return other

    def _refuse_greedy(self, wanted: str) -> NgramGraph:
        if not self._graph:
            raise InputError(f"greedy decoding has no {wanted}. Give --lm or --lexicon too.")
        return self._graph

    @property
    def words(self) -> list[str]:
        """The vocabulary that decoding chooses from. It is empty for greedy decoding, which may spell anything."""
        return list(self._language[1]) if self._language else []

    def _seconds(self) -> float:
        if self._frame_seconds is None:
            remedy = "Give --frame_seconds, which is 0.02 for wav2vec 2.0 and 0.04 for most Conformers"
            raise InputError(f"times need the seconds from one row of scores to the next. {remedy}.")
        return self._frame_seconds

    def _best_paths(self, group: Mapping[str, LogProbabilities]) -> Iterable[TimedPath]:
        if not (graph := self._graph):
            return (greedy_path(scores, self.topology) for scores in group.values())
        is_bigram = self._lm is None or self._lm.order <= 2
        if self._search == "exact" and not graph.is_small:
            raise InputError("the language model is too large for the exact search. Give --search=beam.")
        if self._search == "exact" or (not self._search and is_bigram and graph.is_small):
            return exact_paths(graph, self.topology, [*group.values()])
        return map(Lists.best_path, beam_lists(graph, self.topology, self._weights, self._beam, group))

    def _decoded(
        self,
        corpus: ScoreCorpus,
        skip_bad: bool,
        search: Callable[[Mapping[str, LogProbabilities]], Iterable[Result]],
    ) -> Iterator[tuple[str, Result, LogProbabilities]]:
        listed, skipped = stored_scores(corpus, None, self._encoding), Skipped()
        for group in read_in_groups(listed, self.topology.tokens, self._frame_seconds, skipped):
            if skip_bad or not skipped:
                yield from zip(group, search(group), group.values())
        if skipped and not (skip_bad and len(skipped) < len(listed)):
            first, *others = skipped.values()
            raise InputError(f"{first.rstrip('.')}." + f" {len(others)} more cannot be used." * bool(others))
        report_skipped(skipped, len(listed) - len(skipped))

    def transcribe(self, scores: Matrix) -> str:
        """Decodes one utterance.

        Args:
            scores: The network's outputs, `[frames, tokens]`, as an array or a `.npy` file.

        Returns:
            The words, joined by spaces.
        """
        return self.transcribe_corpus(_alone(scores))[_ALONE]

    def transcribe_corpus(self, corpus: ScoreCorpus, *, skip_bad: bool = False) -> dict[str, str]:
        """Decodes every utterance of a corpus, in batches.

        Args:
            corpus: A mapping from ids to arrays of scores, or a corpus of `.npy` files or Kaldi archives.
            skip_bad: Whether to log and leave out utterances that cannot be used, instead of raising `InputError`.

        Returns:
            A mapping from each utterance's id to its words, joined by spaces.
        """
        decoded = self._decoded(corpus, skip_bad, self._best_paths)
        return {key: " ".join(word.label for word in path.words) for key, path, _ in decoded}

    def timed_words(self, corpus: ScoreCorpus, *, skip_bad: bool = False) -> dict[str, list[Span]]:
        """Decodes a corpus into words with times and confidences. This method needs `frame_seconds`.

        Args:
            corpus: As in `transcribe_corpus`.
            skip_bad: As in `transcribe_corpus`.

        Returns:
            A mapping from each utterance's id to a `Span` for each word. A word's confidence is the mean probability of
            its tokens.
        """
        seconds = self._seconds()
        decoded = self._decoded(corpus, skip_bad, self._best_paths)
        return {key: timed_words(path, scores, self.topology, seconds) for key, path, scores in decoded}

    def decode_corpus(
        self,
        corpus: ScoreCorpus,
        nbest: int = 1,
        *,
        rescore: PathLike | NgramModel | None = None,
        minimum_risk: bool = False,
        lattices: dict[str, Lattice] | None = None,
        skip_bad: bool = False,
    ) -> dict[str, list[Transcription]]:
        """Decodes a corpus into N-best lists, by the beam search. This method needs `frame_seconds` and a vocabulary.

        Args:
            corpus: As in `transcribe_corpus`.
            nbest: The largest number of hypotheses to return for each utterance.
            rescore: A language model, as an ARPA file or an `NgramModel`, that rescores the lattices first.
            minimum_risk: Whether to return the hypothesis with the fewest expected word errors instead of the most
                probable one. `nbest` must then be 1.
            lattices: A dictionary that receives each utterance's word lattice, by id.
            skip_bad: As in `transcribe_corpus`.

        Returns:
            A mapping from each utterance's id to its `Transcription`s, best first. A word's confidence is its posterior
            in the lattice. The list is empty if the search found no path.
        """
        check_list_size(nbest, minimum_risk)
        graph, seconds = self._refuse_greedy("N-best lists or lattices"), self._seconds()
        if self._search == "exact":
            raise InputError(
                "N-best lists and lattices of CTC scores need the beam search. Give --search=beam."
            )
        lm = None if rescore is None else rescoring_model(rescore, self.words, Reading(self._encoding))
        options: dict = dict(count=nbest, lm=lm, minimum_risk=minimum_risk)
        search = functools.partial(beam_lists, graph, self.topology, self._weights, self._beam, **options)
        ranked = {}
        for key, lists, _ in self._decoded(corpus, skip_bad, search):
            ranked[key] = lists.transcriptions(nbest, seconds)
            if ranked[key] and lattices is not None:
                lattices[key] = lists.lattice(seconds)
        return ranked

    def align(
        self, scores: Matrix, text: Text, *, language: str | None = None, trust_transcript: bool = False
    ) -> Alignment:
        """Aligns one utterance to its transcript. This method needs `frame_seconds`.

        Args:
            scores: The network's outputs, `[frames, tokens]`, as an array or a `.npy` file.
            text: The transcript, as a string or a sequence of words.
            language: As in `align_corpus`.
            trust_transcript: As in `align_corpus`.

        Returns:
            The times of the words. The alignment's `phones` hold the times of the tokens.

        Raises:
            InputError: If the scores cannot be aligned to the transcript.
        """
        alignment = self.align_corpus(
            _alone(scores), {_ALONE: text}, language=language, trust_transcript=trust_transcript
        )[_ALONE]
        if alignment.status == "failed":
            raise InputError(f"cannot align {_ALONE}: {alignment.reason.rstrip('.')}.")
        return alignment

    def align_corpus(
        self,
        corpus: ScoreCorpus,
        transcripts: Mapping[str, Text] | None = None,
        *,
        unknown_words: str = "garbage",
        language: str | None = None,
        trust_transcript: bool = False,
    ) -> dict[str, Alignment]:
        """Aligns every utterance of a corpus to its transcript. This method needs `frame_seconds`.

        Args:
            corpus: As in `transcribe_corpus`.
            transcripts: A mapping from ids to transcripts, for a corpus that has none.
            unknown_words: What to do with a word that the tokens cannot spell. `"garbage"` lets the word match any
                tokens, `"skip"` leaves its utterance unaligned, and `"error"` raises `InputError`.
            language: A code such as `"en"`, in which numbers that the tokens cannot spell are read aloud. The scores
                choose among a number's readings. With None, such a number is an unknown word.
            trust_transcript: Whether to do plain forced alignment, in which every word is aligned and no speech is
                marked as untranscribed.

        Returns:
            A mapping from each utterance's id to its `Alignment`. An utterance that cannot be aligned has the `status`
            `"failed"`.
        """
        if unknown_words not in _UNKNOWN_WORDS:
            choices = ", ".join(_UNKNOWN_WORDS)
            raise InputError(
                f"--unknown_words cannot be {unknown_words!r} for CTC scores. Choose from {choices}."
            )
        seconds = self._seconds()
        listed = stored_scores(corpus, transcripts, self._encoding)
        skipped = Skipped()
        tokens = (token for each in listed for token in each.words or ())
        numbers = self._vocabulary.numbers(tokens, language) if language else {}
        texts, entries = spelled_transcripts(self._vocabulary, listed, numbers, unknown_words, skipped)
        aligned = dict[str, Alignment]()
        usable = [each for each in listed if each.id not in skipped]
        for group in read_in_groups(usable, self.topology.tokens, seconds, skipped):
            aligned.update(alignments(group, texts, self.topology, entries, seconds, trust_transcript))
        return {
            each.id: with_written_words(self._vocabulary, aligned[each.id], each.words or (), numbers)
            if each.id in aligned
            else failed(skipped[each.id])
            for each in listed
        }
