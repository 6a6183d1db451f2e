"""Everything that a config's `data` section names, read and checked once."""

import collections
from collections.abc import Sequence

from ml_collections import ConfigDict

from jasr.data import FeatureSet, Utterance, screening
from jasr.data.digests import copies_among
from jasr.data.screening import Skipped, long_enough, report_skipped, spelled, transcribed, untranscribed
from jasr.errors import InputError
from jasr.frontend import analysis_for
from jasr.frontend.cache import cached_cepstra
from jasr.frontend.front_end import new_front_end
from jasr.g2p import train_g2p
from jasr.g2p.completion import guessed_entries, missing_words
from jasr.language import NgramModel
from jasr.language.lexicon import Lexicon
from jasr.language.ngrams.arpa import read_arpa
from jasr.language.ngrams.fitting import Words, fitted_to, refuse_large_vocabulary, training_bigrams
from jasr.runs.config import stage_classes
from jasr.runs.corpus_list import (
    corpus_sections,
    data_path,
    read_lexicons,
    read_selected,
    reading_for,
    refuse_missing_downloads,
)
from jasr.runtime import listing, log
from jasr.training.data import MAIN, TestSet, TrainingData, hold_out


def _sentences(speech: FeatureSet) -> dict[str, list[Words]]:
    by_corpus: dict[str, list[Words]] = collections.defaultdict(list)
    for utterance in speech.utterances:
        by_corpus[utterance.corpus].append(utterance.words or ())
    return by_corpus


def read_training_data(
    config: ConfigDict,
    corpus: Sequence[Utterance] | None = None,
    lexicon: Lexicon | None = None,
    lm: NgramModel | None = None,
    seed: int | None = None,
    inherited: Skipped | None = None,
) -> TrainingData:
    """Reads and checks the corpora, lexicons and language model that a config names, and computes the cepstra.

    Args:
        config: The config.
        corpus: Utterances to use instead of `config.data.train`.
        lexicon: A lexicon to use instead of the config's lexicons.
        lm: A language model to use instead of `config.data.lm`.
        seed: The seed that chooses the held-out speakers, instead of `config.seed`.
        inherited: For a folder that jasr 0.2.0 or earlier trained in, the utterances that were too short then. So that
            its models remain current, these stay skipped, empty transcripts are kept, and the lowest rate is used.

    Returns:
        The data that stages train on.
    """
    data = config.data
    sections = corpus_sections(config.data)
    reading = reading_for(config.data)
    given = {MAIN: corpus}
    refuse_missing_downloads(
        data, *(name for name, value in dict(train=corpus, lexicon=lexicon, lm=lm).items() if not value)
    )
    corpora = {name: read_selected(part, "train", name, given.get(name)) for name, part in sections.items()}
    lm_name = "the language model" if lm or not data.lm else data_path(data, "lm")
    lm = lm or (read_arpa(data_path(data, "lm"), reading) if data.lm else None)
    lexicon = lexicon or read_lexicons(data, corpora.values(), lm)
    g2p, guessed = None, Lexicon()
    if data.unknown_words == "guess":
        g2p = train_g2p(lexicon)
        transcripts = (utterance.words or () for listed in corpora.values() for utterance in listed)
        if missing := missing_words(lexicon, transcripts, lm):
            lexicon = lexicon | (guessed := guessed_entries(g2p, missing))
    if lm:
        lm = fitted_to(lm, lexicon, lm_name, reading)
        refuse_large_vocabulary(lm, lexicon)
    out_of_domain = tuple(name for name, section in data.others.items() if not section.in_domain)
    in_domain = [listed for name, listed in corpora.items() if name not in out_of_domain]
    sample = [utterance for listed in in_domain for utterance in listed[:: 1 + len(listed) // 100]]
    analysis = analysis_for(config.features, sample, lowest_rate=inherited is not None)
    needy = [f"the stage {name}" for name in config.stages if stage_classes()[name].needs_audio]
    needy += ["config.data.speeds"] if tuple(data.speeds) != (1,) else []
    if analysis.stored_width and needy:
        raise InputError(f"{needy[0]} needs audio, and the corpus holds features. Drop it, or give audio.")
    skipped, parts = Skipped(), []

    def usable(utterances: Sequence[Utterance], reasons: Skipped, source: object) -> FeatureSet:
        cepstra = cached_cepstra(utterances, analysis, reasons)
        reasons |= {
            utterance.id: inherited[utterance.id]
            for utterance in utterances
            if inherited and utterance.id in inherited
        }
        speech = long_enough(cepstra, lexicon, config.hmm.states_per_phone, reasons)
        speech = screening.with_words(speech, reasons, source) if inherited is None else speech
        report_skipped(reasons, len(speech), source)
        skipped.update(reasons)
        return speech

    for name, listed in corpora.items():
        source = "the corpus" if given.get(name) else data_path(sections[name], "train")
        listed, reasons = spelled(listed, lexicon), Skipped()
        listed = transcribed(listed, lexicon, data.unknown_words, "--config.data.unknown_words", reasons)
        parts.append(usable(listed, reasons, source))
    train, held_out = hold_out(parts[0], config.tuning, config.seed if seed is None else seed)
    train = originals = sum(parts[1:], train)
    if lm and not data.lm_saw_training_text:
        lms = lm, lm
    else:
        word_lm, tuning_lm = training_bigrams(_sentences(train), _sentences(held_out), lexicon, data.grammar)
        lms = lm or word_lm, tuning_lm
    for speed in (speed for speed in data.speeds if speed != 1):
        copies = [utterance.at_speed(speed) for utterance in originals.utterances]
        train += usable(copies, Skipped(), f"the copies at speed {speed}")
    front_end = new_front_end(config.features, analysis, parts[0])
    return TrainingData(
        front_end, train, held_out, lexicon, *lms, skipped, out_of_domain, reading, g2p, guessed
    )


def read_test_set(config: ConfigDict, data: TrainingData) -> TestSet:
    """Reads the test set `config.data.test`.

    Args:
        config: The config.
        data: The training data. The test set gets the spelling of its lexicon, and the same kind of cepstra.

    Returns:
        The test set. A warning is logged if any of its utterances are also trained on.
    """
    utterances = spelled(read_selected(config.data, "test"), data.lexicon)
    if shared := copies_among(utterances, [*data.train.utterances, *data.held_out.utterances]):
        log.warning(f"the test set's {listing(shared, 3)} are trained on too, so its errors will be too few.")
    references = {utterance.id: utterance.words for utterance in utterances if utterance.words is not None}
    skipped = {utterance.id: untranscribed(utterance) for utterance in utterances if utterance.words is None}
    scored = [utterance for utterance in utterances if utterance.id in references]
    cepstra = cached_cepstra(scored, data.front_end.analysis, skipped)
    report_skipped(skipped, len(cepstra), data_path(config.data, "test"))
    return TestSet(cepstra, references, skipped)
