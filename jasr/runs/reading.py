"""Everything that a config's `data` section names, read and checked once."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from jasr.data.feature_set import FeatureSet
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
from jasr.files.reading import Reading
from jasr.frontend.cepstra import Analysis, cached_cepstra
from jasr.frontend.front_end import FrontEnd, analysis_for, new_front_end
from jasr.language.arpa import read_arpa
from jasr.language.fitting import fitted_to, own_bigrams, refuse_large_vocabulary
from jasr.language.lexicon import Lexicon
from jasr.language.ngram import NgramModel
from jasr.runs.corpus_list import MAIN, corpus_sections, data_path, read_lexicons, read_selected, reading_for
from jasr.runs.digests import digest, language_digest, speech_digests
from jasr.runtime import hosts
from jasr.runtime.console import listing, log


@dataclasses.dataclass(frozen=True, eq=False)
class TestSet:
    """`references` also holds the utterances that could not be read, whose words count as deleted."""

    cepstra: FeatureSet
    references: dict[str, tuple[str, ...]]
    skipped: Skipped = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """`train` and `held_out` are raw cepstra of different speakers, the latter from the main corpus.

    `tuning_lm` never saw the held-out text. `reading` is for the files that a stage names.
    """

    front_end: FrontEnd
    train: FeatureSet
    held_out: FeatureSet
    lexicon: Lexicon
    word_lm: NgramModel
    tuning_lm: NgramModel
    skipped: Skipped
    out_of_domain: tuple[str, ...]
    reading: Reading

    def restricted(self, corpora: Sequence[str]) -> "Task":
        """With only these corpora to train on; none means all."""
        chosen = (
            self.train.where(lambda own: (own.corpus or MAIN) in map(str, corpora)) if corpora else self.train
        )
        if not chosen:
            raise InputError(
                f"no speech is left in {listing([*map(str, corpora)])}. Hold out less, or list another corpus."
            )
        if not all(hosts.gather(bool(chosen.own))):
            raise InputError(
                f"there are too few training speakers for {hosts.count()} hosts. Use fewer hosts."
            )
        return dataclasses.replace(self, train=chosen)

    @property
    def held_out_to_train_on(self) -> FeatureSet:
        """It joins the training after tuning, unless the main corpus is not trained on at all."""
        return (
            self.held_out if any(not own.corpus for own in self.train.utterances) else self.held_out.take(())
        )

    def resplit(self, speech: FeatureSet, config: ConfigDict) -> "Task":
        """The same language, on other speech."""
        train, held_out = hold_out(speech, config.tuning.held_out, config.tuning.most_speakers, config.seed)
        return dataclasses.replace(
            self,
            front_end=new_front_end(config.features, self.front_end.analysis, speech),
            train=train,
            held_out=held_out,
        )

    def gathered(self) -> "Task":
        return dataclasses.replace(self, train=self.train.gathered(), held_out=self.held_out.gathered())

    @functools.cached_property
    def digests(self) -> dict[str, str]:
        """What a stage's result depends on besides the config. Moving the files changes nothing."""
        return {
            **speech_digests(self.train + self.held_out, "training"),
            "the lexicon": digest(sorted(self.lexicon.items())),
            "the language model for tuning": language_digest(self.tuning_lm),
            "the language model": language_digest(self.word_lm),
        }


def hold_out(
    speech: FeatureSet, fraction: float, most_speakers: int, seed: int
) -> tuple[FeatureSet, FeatureSet]:
    """Parts the speech by speaker, or by utterance where there are too few speakers to spare one."""
    groups = list(speech.by_speaker().values())
    if len(groups) < 3:
        groups = [[index] for index in range(len(speech))]
    count = min(math.ceil(fraction * len(groups)), len(groups) - 1)
    if len(groups) < len(speech):
        count = min(count, most_speakers)
    chosen = {
        index
        for group in np.random.default_rng(seed).permutation(len(groups))[:count]
        for index in groups[group]
    }
    return speech.take(index for index in range(len(speech)) if index not in chosen), speech.take(
        sorted(chosen)
    )


def _at_speed(
    speech: FeatureSet,
    speed: float,
    analysis: Analysis,
    lexicon: Lexicon,
    config: ConfigDict,
    skipped: Skipped,
) -> FeatureSet:
    """Copies that are played faster or slower, and so sound like other speakers."""
    copies = [
        dataclasses.replace(own, id=f"{own.id}@{speed}", speaker=f"{own.speaker}@{speed}", speed=speed)
        for own in speech.utterances
    ]
    reasons = Skipped()
    usable = long_enough(
        cached_cepstra(copies, analysis, reasons), lexicon, config.hmm.states_per_phone, reasons
    )
    report_skipped(reasons, len(usable), f"the copies at speed {speed}")
    skipped |= reasons
    return usable


def read_task(config: ConfigDict, seed: int | None = None) -> Task:
    """`seed` chooses the held-out speakers in place of the config's."""
    data, sections = config.data, corpus_sections(config.data)
    corpora = {name: read_selected(section, "train", name) for name, section in sections.items()}
    reading = reading_for(data)
    lm = read_arpa(data_path(data, "lm"), reading) if data.lm else None
    lexicon = read_lexicons(sections, corpora, lm)
    if lm:
        lm = fitted_to(lm, lexicon, data_path(data, "lm"), reading)
        refuse_large_vocabulary(lm, lexicon)
    out_of_domain = tuple(name for name, section in data.others.items() if not section.in_domain)
    samples = [own[:: 1 + len(own) // 100] for name, own in corpora.items() if name not in out_of_domain]
    analysis = analysis_for(config.features, [utterance for sample in samples for utterance in sample])
    if analysis.stored_width and (
        tuple(data.speeds) != (1,) or config.splice.noises or "subwords" in config.stages
    ):
        raise InputError(
            "config.data.speeds, config.splice and the stage subwords need audio, and the corpus holds features. "
            "Leave them out, or give the audio."
        )
    skipped: Skipped = {}
    parts = []
    for name, utterances in corpora.items():
        source, reasons = data_path(sections[name], "train"), Skipped()
        usable = transcribed(
            spelled(utterances, lexicon),
            lexicon,
            data.unknown_words,
            "--config.data.unknown_words",
            reasons,
        )
        parts.append(
            long_enough(
                cached_cepstra(usable, analysis, reasons), lexicon, config.hmm.states_per_phone, reasons
            )
        )
        report_skipped(reasons, len(parts[-1]), source)
        skipped |= reasons
        refuse_empty_transcripts(parts[-1], source)
    train, held_out = hold_out(
        parts[0], config.tuning.held_out, config.tuning.most_speakers, config.seed if seed is None else seed
    )
    train = sum(parts[1:], train)
    word_lm, tuning_lm = (
        (lm, lm)
        if lm and not data.lm_saw_training_text
        else own_bigrams(train.utterances, held_out.utterances, lexicon, data.grammar)
    )
    front_end = new_front_end(config.features, analysis, parts[0])
    train = sum(
        (_at_speed(train, speed, analysis, lexicon, config, skipped) for speed in data.speeds if speed != 1),
        train,
    )
    return Task(
        front_end, train, held_out, lexicon, lm or word_lm, tuning_lm, skipped, out_of_domain, reading
    )


def read_test_set(data: ConfigDict, task: Task) -> TestSet:
    utterances = spelled(read_selected(data, "test"), task.lexicon)
    trained_on = {own.origin for own in (*task.train.utterances, *task.held_out.utterances)}
    if shared := [own.id for own in utterances if own.origin in trained_on]:
        log.warning(f"the test set's {listing(shared, 3)} are trained on too, so its errors will be too few.")
    references = {utterance.id: utterance.words for utterance in utterances if utterance.words is not None}
    skipped = {utterance.id: untranscribed(utterance) for utterance in utterances if utterance.words is None}
    cepstra = cached_cepstra(
        [own for own in utterances if own.id in references], task.front_end.analysis, skipped
    )
    report_skipped(skipped, len(cepstra), data_path(data, "test"))
    return TestSet(cepstra, references, skipped)
