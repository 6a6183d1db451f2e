"""`Recognizer`, which transcribes, aligns and adapts with a trained model, and `load`, which opens one."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jasr import hmm
from jasr.alignment import Aligner
from jasr.alignment.corpus import Alignment, align_corpus
from jasr.api.adaptation import adapted
from jasr.api.inputs import (
    Corpus,
    PathLike,
    as_language_model,
    check_list_size,
    checked_unit,
    chosen_search,
    is_path,
    one_of,
    one_utterance,
    read_corpus,
)
from jasr.api.language import (
    AddedWords,
    fitted_lm,
    g2p_of,
    with_guessed_readings,
    with_guesses,
    with_lexicon,
    with_words,
    written_transcripts,
)
from jasr.api.passes import features_of, passes_over
from jasr.api.transcription import Transcription, best_words, transcriptions
from jasr.data import FeatureSet, Utterance
from jasr.data.utterance import words_of
from jasr.decoding.passes import Passes, lists_of_segments
from jasr.decoding.search import LIST_SIZE, ExactSearch, default_beam, search_of
from jasr.errors import InputError
from jasr.files import Reading
from jasr.files.kernel_cache import keep_compiled_kernels
from jasr.frontend.cepstra import Timelines
from jasr.g2p import G2pModel
from jasr.language import NgramModel
from jasr.language.lexicon import Lexicon
from jasr.language.spelling import Speller
from jasr.language.written import Transcripts, likeliest_words, with_known_readings
from jasr.lattices.lattice import Lattice
from jasr.models import Model, Weights
from jasr.models.scorers import GivenScores, check_shape
from jasr.models.storage import load_model, save_model
from jasr.runs.stored_models import find_model, refuse_overwriting
from jasr.runtime import hosts, listing

Audio = PathLike | ArrayLike | Utterance
Text = str | Sequence[str]


class Recognizer:
    """A trained model, ready to transcribe and align speech.

    Get a recogniser from `jasr.load` or `jasr.train`. The methods `adapt`, `with_language` and `with_search` return
    another recogniser and leave this one unchanged. Bad input raises `InputError`.

    The methods share these arguments:

    - `audio` is a path, an `Utterance`, or an array of floats on the scale of ±1, of shape `[samples]` or
      `[samples, channels]`. An array of samples needs a `sample_rate`. An array `[T, D]` with none is features,
      as they would be stored in a file.
    - `channel` counts from 0. By default, the channels are averaged.
    - `corpus` is anything that `jasr.read_corpus` takes.

    Attributes:
        model: The `jasr.models.Model`, which holds the front end, the acoustic model, the lexicon and the language
            models.
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise InputError(f"{model!r:.80} is not a Model. To open a folder, use jasr.load.")
        self.model, self._aligner, self._speller = model, Aligner(), Speller(model.lexicon)

    def save(self, directory: PathLike) -> None:
        """Stores the model in a folder that `jasr.load` can open.

        Args:
            directory: Where to write. A model that `save` wrote there is replaced, but a stage of a workdir is never
                overwritten.
        """
        refuse_overwriting(Path(directory).expanduser())
        save_model(self.model, Path(directory).expanduser())

    def with_language(
        self,
        lexicon: PathLike | Lexicon | None = None,
        lm: PathLike | NgramModel | None = None,
        *,
        lm_weight: float | None = None,
        penalty: float | None = None,
        unit: str = "word",
        encoding: str = "",
        words: AddedWords | None = None,
        unknown_words: str = "skip",
        guessed: Lexicon | None = None,
    ) -> "Recognizer":
        """Returns a recogniser with another lexicon or language model, other weights, or more words.

        The search scores a word sequence `W` as `acoustic + lm_weight × (log P(W) - penalty × len(W))`. An argument
        that is None keeps the model's current value.

        Args:
            lexicon: A lexicon file, or a mapping from words to pronunciations. A file may be a general dictionary:
                entries with phones that the model lacks are dropped. A mapping must use only the model's phones.
            lm: An ARPA file or an `NgramModel`.
            lm_weight: The weight of the language model, above 0.
            penalty: The insertion penalty for each word.
            unit: `"word"` or `"phone"`. Chooses which of the model's two language models, and which weights, to
                replace.
            encoding: The encoding of text files that are not UTF-8.
            words: Words to add to both the lexicon and the word language model: a file, a list, or a mapping from words
                to pronunciations. A word that has no pronunciation gets a guessed one.
            unknown_words: What to do with words of the language model that the lexicon lacks: `"skip"` them, or
                `"guess"` their pronunciations. This has no effect on a language model of phones.
            guessed: A dictionary that receives the guessed pronunciations.

        Returns:
            A new recogniser with the same acoustic model.
        """
        guesses = one_of("unknown_words", unknown_words, ("skip", "guess")) == "guess"
        ngrams, weights = self.model.language_of(checked_unit(unit))
        model = self.model if lexicon is None else with_lexicon(self.model, lexicon, Reading(encoding))
        given = lm_weight, penalty
        weights = Weights(*(old if new is None else float(new) for new, old in zip(given, weights)))
        if not (weights.lm_weight > 0 and np.isfinite(weights).all()):
            raise InputError(f"cannot search with {weights}. Give finite numbers, and an lm_weight above 0.")
        if lm is not None:
            ngrams = as_language_model(lm, Reading(encoding))
        if guesses and unit == "word":
            model = with_guesses(model, [], ngrams, guessed)
        if lm is not None or (guesses and unit == "word"):
            ngrams = fitted_lm(model, ngrams, unit, encoding, lm if is_path(lm) else None)
        model = model.replace(**{f"{unit}_lm": ngrams, f"{unit}_weights": weights})
        return Recognizer(model if words is None else with_words(model, words, Reading(encoding), guessed))

    def with_search(
        self,
        search: str | None = None,
        *,
        beam: float | None = None,
        max_active: int | None = None,
        lattice_beam: float | None = None,
    ) -> "Recognizer":
        """Returns a recogniser that uses the exact search or the beam search.

        By default, jasr chooses the search by the size of the vocabulary and the language model. Giving any of the
        three beam settings selects the beam search. `jasr.decoding.BeamSearch` has their units and defaults.

        Args:
            search: `"exact"` or `"beam"`.
            beam: How far a path may fall below the best path before it is pruned.
            max_active: The largest number of phone HMMs that are active in a frame.
            lattice_beam: How far a path may fall below the best path and still be kept in the lattice.

        Returns:
            A recogniser with that search, or this recogniser if no argument is given.
        """
        search, given = chosen_search(search, beam=beam, max_active=max_active, lattice_beam=lattice_beam)
        if not search:
            return self
        old = self.model.search
        if search == "beam":
            new = dataclasses.replace(old.pruned() if old else default_beam(self.model), **given)
            return Recognizer(self.model.replace(search=new))
        new = old.unpruned() if old else ExactSearch()
        return self if new is old else Recognizer(self.model.replace(search=new))

    def g2p(self) -> G2pModel:
        """Returns the grapheme-to-phoneme model that guesses pronunciations for this recogniser.

        This is the G2P model stored with the recogniser, if there is one and its phones still fit. Otherwise a new G2P
        model is trained on the lexicon.
        """
        return g2p_of(self.model)

    def transcribe(
        self, audio: Audio, *, channel: int | str | None = None, sample_rate: int | None = None
    ) -> str:
        """Transcribes one recording.

        Args:
            audio: A path, an `Utterance`, or an array of samples on the scale of ±1.
            channel: The channel to use, counted from 0. By default, the channels are averaged.
            sample_rate: The sample rate in Hz, if `audio` is an array.

        Returns:
            The recognised words, joined by spaces.
        """
        return self.transcribe_corpus([one_utterance(audio, sample_rate, channel)]).popitem()[1]

    def transcribe_corpus(
        self,
        corpus: Corpus,
        *,
        unit: str = "word",
        mllr: bool = False,
        skip_bad: bool = False,
        keep_noise: bool = False,
    ) -> dict[str, str]:
        """Transcribes every utterance of a corpus.

        Utterances are decoded in batches, and any speaker adaptation uses all of a speaker's utterances together.

        Args:
            corpus: Anything that `jasr.read_corpus` takes.
            unit: `"word"` or `"phone"`.
            mllr: Whether to decode once more, after adapting the Gaussian means to each speaker by unsupervised MLLR.
            skip_bad: Whether to log and leave out utterances that cannot be read, instead of raising `InputError`.
            keep_noise: Whether to keep the words that are found in stretches of noise, such as a knock or music. By
                default they are left out, so a recording of nothing but noise gets an empty transcript and a warning.

        Returns:
            A mapping from each utterance's id to its words or phones, joined by spaces.
        """
        corpus = read_corpus(corpus)
        passes, silent = passes_over(
            self.model, corpus, {}, unit, mllr=mllr, skip_bad=skip_bad, keep_noise=keep_noise
        )
        hypotheses = best_words(passes, unit, keep_noise) | dict.fromkeys(silent, ())
        return {
            utterance.id: " ".join(hypotheses[utterance.id])
            for utterance in corpus
            if utterance.id in hypotheses
        }

    def decode_corpus(
        self,
        corpus: Corpus,
        nbest: int = 1,
        *,
        rescore: PathLike | NgramModel | None = None,
        confidence: bool = True,
        unit: str = "word",
        mllr: bool = False,
        skip_bad: bool = False,
        keep_noise: bool = False,
        encoding: str = "",
        minimum_risk: bool = False,
        lattices: dict[str, Lattice] | None = None,
    ) -> dict[str, list[Transcription]]:
        """Decodes a corpus into N-best lists, with word times, scores and confidences.

        Args:
            corpus: Anything that `jasr.read_corpus` takes.
            nbest: The largest number of hypotheses to return for each utterance.
            rescore: A language model of any order, as an ARPA file or an `NgramModel`, that re-ranks the hypotheses.
            confidence: Whether to give each word a confidence. With the exact search this costs
                time, because confidences are computed from a longer N-best list.
            unit: `"word"` or `"phone"`.
            mllr: As in `transcribe_corpus`.
            skip_bad: As in `transcribe_corpus`.
            keep_noise: As in `transcribe_corpus`.
            encoding: The encoding of the `rescore` file, if it is not UTF-8.
            minimum_risk: Whether to return the hypothesis with the fewest expected word errors instead of the most
                probable one. This selects the beam search, and `nbest` must be 1.
            lattices: A dictionary that receives each utterance's word lattice, by id. This also selects the beam
                search.

        Returns:
            A mapping from each utterance's id to its `Transcription`s, best first. The list is empty for a recording of
            digital silence, or one that is dropped as noise.
        """
        check_list_size(nbest, minimum_risk)
        model = (self._with_lattices(unit) if minimum_risk or lattices is not None else self).model
        lm = None if rescore is None else fitted_lm(model, rescore, unit, encoding)
        corpus, timelines = read_corpus(corpus), Timelines()
        passes, silent = passes_over(
            model, corpus, timelines, unit, mllr=mllr, skip_bad=skip_bad, keep_noise=keep_noise
        )
        needs_competitors = confidence and not search_of(model, unit).is_pruned
        found = lists_of_segments(
            passes, max(nbest, LIST_SIZE) if needs_competitors else nbest, unit, lm, minimum_risk
        )
        wanted: dict = dict(nbest=nbest, confidence=confidence, keep_noise=keep_noise, lattices=lattices)
        lists = transcriptions(passes, found, timelines, unit, **wanted)
        lists.update((key, []) for key in silent)
        return {utterance.id: lists[utterance.id] for utterance in corpus if utterance.id in lists}

    def _with_lattices(self, unit: str) -> "Recognizer":
        search = self.model.search
        if unit == "phone" or (search and not search.is_pruned):
            raise InputError(
                "lattices and minimum-risk decoding need the beam search for words. Give --search=beam."
            )
        return self.with_search("beam")

    def _warn_of_unknown(self, words: Sequence[str]) -> None:
        if unknown := [word for word in words if word not in self.model.lexicon]:
            warnings.warn(f"the lexicon lacks {listing(unknown)}; the garbage model stands in.", stacklevel=3)

    def align(
        self,
        audio: Audio,
        text: Text,
        *,
        channel: int | str | None = None,
        sample_rate: int | None = None,
        language: str | None = None,
        trust_transcript: bool = False,
    ) -> Alignment:
        """Finds the times of the words and phones of one recording, given its transcript.

        A word that the lexicon lacks gets a guessed pronunciation if the model was trained with guessing. Otherwise the
        garbage model stands in for the word, with a warning. See also `align_corpus`.

        Args:
            audio: A path, an `Utterance`, or an array of samples on the scale of ±1.
            text: The transcript, as a string or a sequence of words.
            channel: The channel to use, counted from 0. By default, the channels are averaged.
            sample_rate: The sample rate in Hz, if `audio` is an array.
            language: The language in which numbers are read out, as in `align_corpus`.
            trust_transcript: Whether to do plain forced alignment, as in `align_corpus`.

        Returns:
            The alignment, whose words are labelled as they are written in `text`.

        Raises:
            InputError: If the recording cannot be aligned to the transcript.
        """
        utterance = dataclasses.replace(
            one_utterance(audio, sample_rate, channel), words=words_of(text, "to align")
        )
        transcripts = written_transcripts(self.model.lexicon, [utterance], language)
        if not self.model.g2p:
            self._warn_of_unknown(likeliest_words(transcripts[utterance.id]))
        alignment = self._aligned([utterance], transcripts, None, None, trust_transcript)[utterance.id]
        if alignment.status == "failed":
            raise InputError(f"cannot align {utterance.audio}: {alignment.reason.rstrip('.')}.")
        return alignment

    def align_corpus(
        self,
        corpus: Corpus,
        *,
        unknown_words: str | None = None,
        guessed: Lexicon | None = None,
        language: str | None = None,
        trust_transcript: bool = False,
    ) -> dict[str, Alignment]:
        """Aligns every utterance of a corpus to its transcript.

        The alignments mark speech that the transcript lacks, and passages for which the audio has no room.

        Args:
            corpus: Anything that `jasr.read_corpus` takes, with transcripts.
            unknown_words: What to do with a word that the lexicon lacks: `"guess"` its pronunciation, use the
                `"garbage"` model, `"skip"` its utterance, or raise an `"error"`. The default is `"guess"` if the model
                was trained with guessing, and `"garbage"` otherwise.
            guessed: A dictionary that receives the guessed pronunciations.
            language: The language in which numbers are read out, as a code such as `"de"`. By default, numbers are read
                in English if the lexicon has the English number words.
            trust_transcript: Whether to do plain forced alignment, in which every word is aligned and no speech is
                marked as untranscribed.

        Returns:
            A mapping from each utterance's id to its `Alignment`. An utterance that cannot be aligned raises no error,
            but has the `status` `"failed"`.
        """
        utterances = read_corpus(corpus)
        transcripts = written_transcripts(self.model.lexicon, utterances, language)
        return self._aligned(utterances, transcripts, unknown_words, guessed, trust_transcript)

    def _aligned(
        self,
        corpus: list[Utterance],
        transcripts: Transcripts,
        unknown_words: str | None,
        guessed: Lexicon | None,
        trust_transcript: bool,
    ) -> dict[str, Alignment]:
        model = self.model
        if unknown_words is None:
            unknown_words = "guess" if model.g2p else "garbage"
        if unknown_words == "guess":
            model = with_guessed_readings(model, transcripts, guessed)
        transcripts = with_known_readings(transcripts, model.lexicon)
        return align_corpus(model, corpus, transcripts, unknown_words, trust_transcript)

    def adapt(
        self,
        corpus: Corpus,
        method: str | None = None,
        *,
        tau: float = 10.0,
        unknown_words: str = "skip",
        dominant_share: float = 0.15,
    ) -> "Recognizer":
        """Adapts the acoustic model to the speech of a corpus, such as that of one speaker.

        If the corpus has no transcripts, the recogniser first transcribes it and adapts to that output. MLLR is from
        Leggetter and Woodland (1995), MAP from Gauvain and Lee (1994), and regression-tree MPE (RTMPE) from Chen, Lee
        and Jang (2008).

        Args:
            corpus: Anything that `jasr.read_corpus` takes.
            method: `"mllr"`, `"cmllr"`, `"map"`, `"mllr+map"`, `"mllr+map+mpe"` or `"mllr+map+rtmpe"`. The last two
                need transcripts. The default is `"mllr+map"` with transcripts, and `"mllr"` without.
            tau: The weight of MAP's prior, in frames.
            unknown_words: What to do with a word that the lexicon lacks, as in `align_corpus`.
            dominant_share: For RTMPE, roughly what share of the Gaussians to treat as dominant. With 0, the paper's
                thresholds choose them.

        Returns:
            A new recogniser with the adapted model.
        """
        return Recognizer(
            adapted(self.model, read_corpus(corpus), method, tau, unknown_words, dominant_share)
        )

    def features(
        self, audio: Audio, *, channel: int | str | None = None, sample_rate: int | None = None
    ) -> Float[np.ndarray, "T D"]:
        """Computes the features of one recording, which `scores` takes.

        If the front end has a transform that differs between phones, the recording is decoded first, and each frame
        gets the transform of the phone that was recognised there.

        Args:
            audio: A path, an `Utterance`, or an array of samples on the scale of ±1.
            channel: The channel to use, counted from 0. By default, the channels are averaged.
            sample_rate: The sample rate in Hz, if `audio` is an array.

        Returns:
            The features, `[T, D]`, with a row for every frame of the recording.
        """
        return features_of(self.model, one_utterance(audio, sample_rate, channel))

    def scores(self, frames: Float[ArrayLike, "T D"], length: Any = None) -> Float[Array, "rows J"]:
        """Scores frames against every tied state. This method works under `jit`, `vmap` and `grad`.

        Args:
            frames: One utterance's features, `[T, D]`, as `features` returns them.
            length: The number of real frames. Later frames are padding. By default, all frames are real.

        Returns:
            Log scores, `[rows, J]`, with a row every `model.frame_seconds` and a column for each of the `J` tied
            states.
        """
        if (features := jnp.asarray(frames)).ndim != 2:
            raise ValueError(f"expected frames [T, D], not {features.shape}; batch with jax.vmap")
        check_shape(self.model.scorer, features, self.model.tree.size)
        return self.model.scorer(features, len(features) if length is None else length)

    def transcript_graph(self, text: Text) -> hmm.Graph:
        """Builds the HMM graph of every way to pronounce a transcript.

        Args:
            text: A string or a sequence of words. The garbage model stands in for a word that the lexicon lacks, with a
                warning.

        Returns:
            A graph over the columns of `scores`, for the functions of `jasr.hmm`. `hmm.stack_graphs` batches several
            graphs.
        """
        self._warn_of_unknown(words := self._speller(words_of(text, "to align")))
        return self._aligner.graph(self.model, words)

    def transcribe_scores(self, scores: Float[ArrayLike, "T J"]) -> str:
        """Decodes a matrix of acoustic scores with the model's lexicon and language model.

        Args:
            scores: Log scores for the model's tied states, `[T, J]`, from `scores` or from any other acoustic model.
                They must not contain NaN or +inf.

        Returns:
            The recognised words, joined by spaces.
        """
        matrix, model = np.asarray(scores, np.float32), self.model
        if matrix.shape[1:] != (model.tree.size,) or not (matrix < np.inf).all():
            wanted = f"[frames, {model.tree.size}], without NaN or +inf"
            raise InputError(f"scores of shape {matrix.shape} must be {wanted}.")
        given = model.replace(scorer=GivenScores(), front_end=model.front_end.without(object))
        speech = FeatureSet([Utterance("scores", "")], [matrix])
        return " ".join(Passes(given, speech).transcripts()["scores"])


def load(directory: PathLike, *, keep_compiled: bool = False) -> Recognizer:
    """Opens a stored model as a `Recognizer`.

    Args:
        directory: A model's folder; a workdir, whose last stage is opened; or a sweep's folder, whose best model is
            opened.
        keep_compiled: Whether to keep compiled code in jasr's cache, as the commands do, so that later runs start
            sooner. This holds for all of jasr in this process.

    Returns:
        The recogniser.
    """
    if keep_compiled:
        keep_compiled_kernels()
    return Recognizer(hosts.on_first(lambda: load_model(find_model(Path(directory).expanduser())))())
