"""A trained model at work."""

import concurrent.futures
import dataclasses
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jasr import hmm
from jasr.alignment import Aligner
from jasr.alignment.corpus import Alignment, align_corpus, read_transcribed
from jasr.alignment.timing import analysis_at_work
from jasr.api.inputs import Corpus, PathLike, as_language_model, is_path, read_corpus
from jasr.api.language import (
    AddedWords,
    fitted_lm,
    g2p_of,
    read_transcripts,
    with_guessed_readings,
    with_guesses,
    with_lexicon,
    with_words,
)
from jasr.api.transcription import Transcription, transcriptions, warn_of_partial, weigh
from jasr.data import FeatureSet, Utterance
from jasr.data.screening import Skipped, report_skipped
from jasr.data.utterance import words_of
from jasr.decoding.passes import LIST_SIZE, Passes
from jasr.decoding.search import BeamSearch, ExactSearch, search_of
from jasr.errors import InputError
from jasr.files import Reading
from jasr.frontend.cepstra import SILENT, Timelines, compute_cepstra, shared_cepstra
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
from jasr.runtime import hosts, listing, log, warn

Audio = PathLike | ArrayLike | Utterance
Text = str | Sequence[str]

_UNITS = ("word", "phone")


def _utterance(audio: Any, sample_rate: int | None, channel: int | str | None) -> Utterance:
    if not isinstance(audio, Utterance):
        audio = Utterance(Path(audio).stem if is_path(audio) else "audio", audio, sample_rate=sample_rate)
    utterance, *others = read_corpus([audio], channel=channel)
    if others:
        remedy = 'Choose one, or use transcribe_corpus(jasr.read_corpus([audio], channel="each"))'
        raise InputError(f"{audio.audio} has {1 + len(others)} channels, and this takes one. {remedy}.")
    return utterance


def _one_of(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{name} cannot be {value!r}. Choose from {', '.join(choices)}.")
    return value


class Recognizer:
    """A trained `model`, ready to transcribe and align. Get one from `jasr.load` or `jasr.train`.

    `audio` is a path, an `Utterance`, or floats on the scale of ±1 with their `sample_rate`. Channels count from 0,
    and by default are averaged. A `corpus` is anything that `read_corpus` takes. Bad input raises `InputError`.
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise InputError(f"{model!r:.80} is not a Model. To open a folder, use jasr.load.")
        self.model, self._aligner, self._speller = model, Aligner(), Speller(model.lexicon)

    def save(self, folder: PathLike) -> None:
        """For `jasr.load`. It may replace a model that was saved before, but not a stage of a workdir."""
        refuse_overwriting(Path(folder).expanduser())
        save_model(self.model, Path(folder).expanduser())

    def with_language(
        self,
        lexicon: PathLike | Lexicon | None = None,
        language_model: PathLike | NgramModel | None = None,
        *,
        lm_weight: float | None = None,
        penalty: float | None = None,
        unit: str = "word",
        encoding: str = "",
        words: AddedWords | None = None,
        unknown_words: str = "skip",
        guessed: Lexicon | None = None,
    ) -> "Recognizer":
        """With another lexicon in the model's phones, or another language model or weights for `unit`.

        `words` are added to both: a file, a list, or a mapping to pronunciations. Any that have none get guesses. So do
        the language model's words that the lexicon lacks, if `unknown_words` is "guess". `guessed` receives those.
        """
        guesses = _one_of("unknown_words", unknown_words, ("skip", "guess")) == "guess"
        lm, weights = self.model.language_of(_one_of("unit", unit, _UNITS))
        model = self.model if lexicon is None else with_lexicon(self.model, lexicon, Reading(encoding))
        given = lm_weight, penalty
        weights = Weights(*(old if new is None else float(new) for new, old in zip(given, weights)))
        if not (weights.lm_weight > 0 and np.isfinite(weights).all()):
            raise InputError(f"cannot search with {weights}. Give finite numbers, and an lm_weight above 0.")
        if language_model is not None:
            lm = as_language_model(language_model, Reading(encoding))
        if guesses and unit == "word":
            model = with_guesses(model, [], lm, guessed)
        if language_model is not None or (guesses and unit == "word"):
            lm = fitted_lm(model, lm, unit, encoding, language_model if is_path(language_model) else None)
        model = model.replace(**{f"{unit}_lm": lm, f"{unit}_weights": weights})
        return Recognizer(model if words is None else with_words(model, words, Reading(encoding), guessed))

    def with_search(
        self,
        search: str | None = None,
        *,
        beam: float | None = None,
        max_active: int | None = None,
        lattice_beam: float | None = None,
    ) -> "Recognizer":
        """With the "exact" or the "beam" search, where jasr would choose. The beam's settings imply that one."""
        settings = {"beam": beam, "max_active": max_active, "lattice_beam": lattice_beam}
        given: dict[str, Any] = {name: value for name, value in settings.items() if value is not None}
        old = self.model.search
        if search is None and not given:
            return self
        if _one_of("search", search or "beam", ("exact", "beam")) == "beam":
            new = dataclasses.replace(old.pruned() if old else BeamSearch(), **given)
            return Recognizer(self.model.replace(search=new))
        if given:
            raise InputError(f"{min(given)} is for the beam search. Leave it out, or choose that search.")
        # A method's own exact search stays.
        is_exact = isinstance(old, ExactSearch) and not isinstance(old, BeamSearch)
        return self if is_exact else Recognizer(self.model.replace(search=ExactSearch()))

    def g2p(self) -> G2pModel:
        """What guesses pronunciations for it: the model that is stored with it, or else one from its lexicon."""
        return g2p_of(self.model)

    def _cepstra(self, corpus: list[Utterance], skipped: Skipped, timelines: Timelines) -> FeatureSet:
        compute = functools.partial(compute_cepstra, timelines=timelines)
        return shared_cepstra(corpus, analysis_at_work(self.model), skipped, compute)

    def _passes(
        self, corpus: list[Utterance], unit: str, mllr: bool, skip_bad: bool, timelines: Timelines
    ) -> tuple[Passes, list]:
        """And the ids of the utterances that are digital silence."""
        model, skipped = self.model, Skipped()
        _one_of("unit", unit, _UNITS)
        if mllr:
            _ = model.gaussians  # Refuses another scorer before any speech is decoded.
        if unit == "word" and model.lexicon.keys().isdisjoint(model.word_lm.vocabulary):
            problem = f"the model's language model has no word of the lexicon, such as {min(model.lexicon)}"
            raise InputError(f"{problem}. Give one that has (--lm), or write the words in its case.")
        with concurrent.futures.ThreadPoolExecutor(1) as builder:
            # Decoding audio leaves the interpreter free to build the graph meanwhile.
            graph = builder.submit(search_of(model, unit).most_frames, model, unit)
            cepstra = self._cepstra(corpus, skipped, timelines)
            graph.result()
        silent = [key for key, reason in skipped.items() if reason.endswith(SILENT)]
        if not skip_bad and (bad := [reason for key, reason in skipped.items() if key not in silent]):
            more = f" {len(bad) - 1} more cannot be read; skip_bad=True leaves all out." if bad[1:] else ""
            raise InputError(bad[0] + more)
        report_skipped(skipped, len(cepstra) + len(silent))
        if not mllr:
            return Passes(model, cepstra), silent
        from jasr.methods.adaptation import mllr_pass  # Here, so that nothing else needs the method.

        return Passes(model, cepstra, adapt=mllr_pass), silent

    def transcribe(
        self, audio: Audio, *, channel: int | str | None = None, sample_rate: int | None = None
    ) -> str:
        """The words that are heard, joined by spaces."""
        return self.transcribe_corpus([_utterance(audio, sample_rate, channel)]).popitem()[1]

    def transcribe_corpus(
        self,
        corpus: Corpus,
        *,
        unit: str = "word",
        mllr: bool = False,
        skip_bad: bool = False,
        keep_noise: bool = False,
    ) -> dict[str, str]:
        """The words, or phones, by id. It works in batches, and adapts to all of a speaker's utterances together.

        `mllr` adds a pass with each speaker's own means. With `skip_bad`, what cannot be read is logged and left out.
        A recording that sounds like nothing but noise has no words, unless you `keep_noise`.
        """
        corpus = read_corpus(corpus)
        passes, silent = self._passes(corpus, unit, mllr, skip_bad, {})
        warn_of_partial(passes, passes.hypotheses(unit))
        noise = [] if keep_noise else weigh(passes, passes.hypotheses(unit), False)[1]
        heard = passes.transcripts(unit) | dict.fromkeys(silent + noise, ())
        return {utterance.id: " ".join(heard[utterance.id]) for utterance in corpus if utterance.id in heard}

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
        """As `transcribe_corpus`, but the `nbest` best of each, with times.

        `rescore` is a language model of any order that ranks them again. The first's words have a `confidence`,
        which takes the exact search a longer list to find. With `minimum_risk`, the one result has the fewest expected
        errors. A dictionary given as `lattices` receives each one's lattice. Both of those choose the beam search.
        """
        if nbest < 1:
            raise InputError(f"nbest cannot be {nbest}. Give 1 or more.")
        if minimum_risk and nbest > 1:
            raise InputError("minimum-risk decoding gives one result. Leave out nbest.")
        recognizer = self._with_lattices(unit) if minimum_risk or lattices is not None else self
        model, weights = recognizer.model, self.model.language_of(unit)[1]
        lm = None if rescore is None else fitted_lm(model, rescore, unit, encoding)
        corpus, timelines = read_corpus(corpus), Timelines()
        passes, silent = recognizer._passes(corpus, unit, mllr, skip_bad, timelines)
        needs_rivals = confidence and not isinstance(search_of(model, unit), BeamSearch)
        found = passes.lists_of_pieces(
            max(nbest, LIST_SIZE) if needs_rivals else nbest, unit, lm, minimum_risk
        )
        wanted: dict = dict(nbest=nbest, confidence=confidence, keep_noise=keep_noise, lattices=lattices)
        lists = transcriptions(passes, found, timelines, weights, **wanted)
        lists.update((key, []) for key in silent)
        return {utterance.id: lists[utterance.id] for utterance in corpus if utterance.id in lists}

    def _with_lattices(self, unit: str) -> "Recognizer":
        search = self.model.search
        if unit == "phone" or (search and not isinstance(search, BeamSearch)):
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
    ) -> Alignment:
        """The times of the words of `text` as they are written, and of their phones. See `align_corpus`.

        A word that the lexicon lacks gets a warning, unless it is guessed.
        """
        utterance = dataclasses.replace(
            _utterance(audio, sample_rate, channel), words=words_of(text, "to align")
        )
        transcripts = read_transcripts(self.model.lexicon, [utterance], language)
        if not self.model.g2p:
            self._warn_of_unknown(likeliest_words(transcripts[utterance.id]))
        if (
            alignment := self._aligned([utterance], transcripts, None, None)[utterance.id]
        ).status == "failed":
            raise InputError(f"cannot align {utterance.audio}: {alignment.reason.rstrip('.')}.")
        return alignment

    def align_corpus(
        self,
        corpus: Corpus,
        *,
        unknown_words: str | None = None,
        guessed: Lexicon | None = None,
        language: str | None = None,
    ) -> dict[str, Alignment]:
        """Each utterance's alignment by id, with its `status`. Speech and words that the other lacks are marked.

        Numbers are read in `language`, a code such as "de"; with none, in English if the lexicon has those words.
        `unknown_words` is "guess", "garbage", "skip" or "error". By default they are guessed if the model was trained
        so, and else get the garbage model. A dictionary given as `guessed` receives the guesses.
        """
        utterances = read_corpus(corpus)
        transcripts = read_transcripts(self.model.lexicon, utterances, language)
        return self._aligned(utterances, transcripts, unknown_words, guessed)

    def _aligned(
        self,
        corpus: list[Utterance],
        transcripts: Transcripts,
        unknown_words: str | None,
        guessed: Lexicon | None,
    ) -> dict[str, Alignment]:
        model = self.model
        if unknown_words is None:
            unknown_words = "guess" if model.g2p else "garbage"
        if unknown_words == "guess":
            model = with_guessed_readings(model, transcripts, guessed)
        return align_corpus(model, corpus, with_known_readings(transcripts, model.lexicon), unknown_words)

    def adapt(
        self,
        corpus: Corpus,
        method: str | None = None,
        *,
        tau: float = 10.0,
        unknown_words: str = "skip",
        dominant_share: float = 0.15,
    ) -> "Recognizer":
        """A copy that is fitted to the transcripts, by default by "mllr+map"; with none, by "mllr" to what it hears.

        `jasr.methods.adaptation.METHODS` lists the methods. `tau` is the weight, in frames, of MAP's prior.
        RTMPE makes about `dominant_share` of the Gaussians dominant; with 0, it keeps the paper's thresholds.
        """
        from jasr.methods.adaptation import METHODS, Adapter

        model, utterances = self.model, read_corpus(corpus)
        if unknown_words == "guess":
            model = with_guesses(model, utterances, None, None)
        adapter = Adapter(model, tau, dominant_share=dominant_share)
        is_supervised = any(utterance.words is not None for utterance in utterances)
        # Without transcripts, MAP would learn the recognition's errors, state by state.
        method = _one_of("method", method or ("mllr+map" if is_supervised else "mllr"), list(METHODS))
        if "mpe" in method and not is_supervised:
            raise InputError(f"{method} needs transcripts, and the corpus has none. Add them, or use mllr.")
        # A corpus that names no speakers has one.
        if all(utterance.speaker == utterance.id for utterance in utterances):
            utterances = [dataclasses.replace(utterance, speaker="the speaker") for utterance in utterances]
        if is_supervised:
            cepstra = read_transcribed(model, utterances, unknown_words)
        else:
            cepstra = self._cepstra(utterances, skipped := Skipped(), {})
            report_skipped(skipped, len(cepstra))
            heard = Passes(model, cepstra).transcripts()
            labelled = [dataclasses.replace(said, words=heard[said.id]) for said in cepstra.utterances]
            cepstra = FeatureSet(labelled, cepstra.frames)
        if len(cepstra) < len(utterances):
            warn(f"adapting uses {len(cepstra)} of {len(utterances)} utterances; the log says why.")
        source = "their transcripts" if is_supervised else "what the model hears in them"
        log.info(f"Adapting by {method} to {len(cepstra)} utterances and {source}")
        return Recognizer(adapter.adapt(cepstra, method))

    def features(
        self, audio: Audio, *, channel: int | str | None = None, sample_rate: int | None = None
    ) -> Float[np.ndarray, "T D"]:
        """The frames that `scores` takes. Under a transform that differs by phone, as the phones heard see them."""
        model, utterance = self.model, _utterance(audio, sample_rate, channel)
        cepstra = self._cepstra([utterance], skipped := Skipped(), timelines := Timelines())
        report_skipped(skipped, len(cepstra))
        passes, rows = Passes(model, cepstra), np.arange(cepstra.lengths[0])
        if timeline := timelines.get(utterance.id):
            # Rows must count time, so a frame beside each cut stands in for the quiet that went.
            options = model.front_end.analysis.options
            samples = round(timeline.duration * options.sample_rate)
            whole = np.arange(
                samples // options.frame_shift if utterance.is_features else options.frame_count(samples)
            )
            rows = np.searchsorted(timeline.frames, whole).clip(max=rows[-1])
        path = passes.hypotheses()[0] if passes.speech.transforms[0] else None
        phones = model.tree.phones[path.tied_states[rows // model.subsampling]] if path else 0 * rows
        return passes.speech.seen_by(0, rows, phones)

    def scores(self, frames: Float[ArrayLike, "T D"], length: Any = None) -> Float[Array, "rows J"]:
        """Each tied state's log score every `model.frame_seconds`. It works under `jit`, `vmap` and `grad`."""
        if (features := jnp.asarray(frames)).ndim != 2:
            raise ValueError(f"expected frames [T, D], not {features.shape}; batch with jax.vmap")
        check_shape(self.model.scorer, features, self.model.tree.size)
        return self.model.scorer(features, len(features) if length is None else length)

    def transcript_graph(self, text: Text) -> hmm.Graph:
        """Every way to say `text`, over the columns of `scores`. `hmm.stack_graphs` batches several."""
        self._warn_of_unknown(words := self._speller(words_of(text, "to align")))
        return self._aligner.compile(self.model, words).weighted(self.model.loop_probabilities)

    def transcribe_scores(self, scores: Float[ArrayLike, "T J"]) -> str:
        """The words under the model's lexicon and language model, from anyone's scores for its tied states."""
        matrix, model = np.asarray(scores, np.float32), self.model
        if matrix.shape[1:] != (model.tree.size,) or not (matrix < np.inf).all():
            wanted = f"[frames, {model.tree.size}], without NaN or +inf"
            raise InputError(f"scores of shape {matrix.shape} must be {wanted}.")
        given = model.replace(scorer=GivenScores(), front_end=model.front_end.without(object))
        speech = FeatureSet([Utterance("scores", "")], [matrix])
        return " ".join(Passes(given, speech).transcripts()["scores"])


def load(directory: PathLike) -> Recognizer:
    """Opens a model's folder, the last stage of a workdir, or the best model of a sweep."""
    return Recognizer(hosts.on_first(lambda: load_model(find_model(Path(directory).expanduser())))())
