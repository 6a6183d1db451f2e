"""Everything that a config's `data` section names, read and checked once."""

import collections
import dataclasses
from collections.abc import Sequence

from ml_collections import ConfigDict

from jasr.data import FeatureSet, Utterance
from jasr.data.screening import (
    Skipped,
    long_enough,
    refuse_empty_transcripts,
    report_skipped,
    spelled,
    transcribed,
    untranscribed,
)
from jasr.errors import InputError
from jasr.frontend import analysis_for
from jasr.frontend.cache import cached_cepstra
from jasr.frontend.front_end import new_front_end
from jasr.language import NgramModel
from jasr.language.arpa import read_arpa
from jasr.language.fitting import Words, fitted_to, refuse_large_vocabulary, training_bigrams
from jasr.language.lexicon import Lexicon
from jasr.runs.config import stage_classes
from jasr.runs.corpus_list import corpus_sections, data_path, read_lexicons, read_selected, reading_for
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
) -> TrainingData:
    """What is given stands in for the config's main corpus, lexicons, language model, and held-out speakers' seed."""
    data, sections, reading = config.data, corpus_sections(config.data), reading_for(config.data)
    corpora = {
        name: read_selected(part, "train", name, corpus if name == MAIN else None)
        for name, part in sections.items()
    }
    lm_name = "the language model" if lm or not data.lm else data_path(data, "lm")
    lm = lm or (read_arpa(data_path(data, "lm"), reading) if data.lm else None)
    lexicon = lexicon or read_lexicons(sections, corpora, lm)
    if lm:
        refuse_large_vocabulary(lm := fitted_to(lm, lexicon, lm_name, reading), lexicon)
    out_of_domain = tuple(name for name, section in data.others.items() if not section.in_domain)
    samples = [
        listed[:: 1 + len(listed) // 100] for name, listed in corpora.items() if name not in out_of_domain
    ]
    analysis = analysis_for(config.features, [utterance for sample in samples for utterance in sample])
    wanting = [f"the stage {name}" for name in config.stages if stage_classes()[name].needs_audio]
    if analysis.stored_width and (wanting := wanting + ["config.data.speeds"] * (tuple(data.speeds) != (1,))):
        raise InputError(
            f"{wanting[0]} needs audio, and the corpus holds features. Leave it out, or give the audio."
        )
    skipped, parts = Skipped(), []

    def usable(utterances: Sequence[Utterance], reasons: Skipped, source: object) -> FeatureSet:
        speech = long_enough(
            cached_cepstra(utterances, analysis, reasons), lexicon, config.hmm.states_per_phone, reasons
        )
        report_skipped(reasons, len(speech), source)
        skipped.update(reasons)
        return speech

    for name, listed in corpora.items():
        source, reasons = (
            "the corpus" if name == MAIN and corpus else data_path(sections[name], "train"),
            Skipped(),
        )
        listed = transcribed(
            spelled(listed, lexicon), lexicon, data.unknown_words, "--config.data.unknown_words", reasons
        )
        parts.append(usable(listed, reasons, source))
        refuse_empty_transcripts(parts[-1], source)
    train, held_out = hold_out(parts[0], config.tuning, config.seed if seed is None else seed)
    train = originals = sum(parts[1:], train)
    if lm and not data.lm_saw_training_text:
        word_lm = tuning_lm = lm
    else:
        word_lm, tuning_lm = training_bigrams(_sentences(train), _sentences(held_out), lexicon, data.grammar)
    # Copies that are played faster or slower sound like other speakers.
    for speed in (speed for speed in data.speeds if speed != 1):
        copies = [
            dataclasses.replace(said, id=f"{said.id}@{speed}", speaker=f"{said.speaker}@{speed}", speed=speed)
            for said in originals.utterances
        ]
        train += usable(copies, Skipped(), f"the copies at speed {speed}")
    front_end = new_front_end(config.features, analysis, parts[0])
    return TrainingData(
        front_end, train, held_out, lexicon, lm or word_lm, tuning_lm, skipped, out_of_domain, reading
    )


def read_test_set(config: ConfigDict, data: TrainingData) -> TestSet:
    """`config.data.test`, in the spelling and the cepstra of the training data."""
    utterances = spelled(read_selected(config.data, "test"), data.lexicon)
    trained_on = {utterance.origin for utterance in (*data.train.utterances, *data.held_out.utterances)}
    if shared := [utterance.id for utterance in utterances if utterance.origin in trained_on]:
        log.warning(f"the test set's {listing(shared, 3)} are trained on too, so its errors will be too few.")
    references = {utterance.id: utterance.words for utterance in utterances if utterance.words is not None}
    skipped = {utterance.id: untranscribed(utterance) for utterance in utterances if utterance.words is None}
    cepstra = cached_cepstra(
        [said for said in utterances if said.id in references], data.front_end.analysis, skipped
    )
    report_skipped(skipped, len(cepstra), data_path(config.data, "test"))
    return TestSet(cepstra, references, skipped)
