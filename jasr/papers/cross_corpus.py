"""Tables 1 to 3 of Tsakalidis and Byrne, and the two extensions that they propose."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from jasr import InputError
from jasr.data import FeatureSet
from jasr.decoding import Passes
from jasr.frontend import read_cepstra
from jasr.language import NgramModel, estimate_bigram, read_lexicon, spelled_sentences
from jasr.methods.adaptation import mllr_pass
from jasr.methods.fmllr import CorpusFmllr
from jasr.papers import refuse_stages
from jasr.papers.planting import through_affine_map, through_telephone
from jasr.runs import Experiment, Trained, data_path
from jasr.runs.config_checks import refuse_unknown
from jasr.runs.corpus_list import read_selected
from jasr.runtime import Table
from jasr.training import POSITIVE, Rule, TestSet, TrainingData
from jasr.training.data import MAIN

RULES = {"classes": POSITIVE, "speaker_clusters": Rule(lambda count: 1 <= count <= 16, "from 1 to 16")}
_NEAR, _FAR = "near", "far"
# The scale of the random matrix that is added to the identity, to make the control's affine map.
_MIXING = 0.8
_ALL, _BOTH = (MAIN, _NEAR, _FAR), (_NEAR, _FAR)
_TITLES = {
    1: "Table 1: corpora pooled as they are",
    2: "Table 2: out-of-domain corpora normalised",
    3: "Table 3: speaker-adaptive training",
    4: "Beyond the paper: several transforms per corpus, and learned features",
}
# The systems behind the paper's two claims. They are also tested on the speakers that `most_speakers` leaves out.
_HEADLINE, _WITH_SPARE = ("pooled", "normalized", "sat", "normalized_sat"), "test+spare"
_CONTROLS = (
    *_HEADLINE,
    *(f"{channel}.{kind}" for channel in ("unchanged", "affine") for kind in _HEADLINE[:2]),
)


class _System(NamedTuple):
    table: int
    versus: str | None
    corpora: tuple[str, ...]
    transformed: tuple[str, ...] = ()
    by_class: bool = False
    by_cluster: bool = False
    sat_on: str | None = None
    after_lda: bool = False


_SYSTEMS = {
    "in_domain": _System(1, None, (MAIN,)),
    "near": _System(1, "in_domain", (_NEAR,)),
    "far": _System(1, "in_domain", (_FAR,)),
    "pooled_near": _System(1, "in_domain", (MAIN, _NEAR)),
    "pooled_far": _System(1, "in_domain", (MAIN, _FAR)),
    "pooled": _System(1, "in_domain", _ALL),
    "normalized_near": _System(2, "pooled_near", (MAIN, _NEAR), (_NEAR,)),
    "normalized_far": _System(2, "pooled", _ALL, (_FAR,)),
    "normalized": _System(2, "pooled", _ALL, _BOTH),
    "sat": _System(3, "pooled", _ALL, sat_on="pooled"),
    "normalized_sat": _System(3, "sat", _ALL, _BOTH, sat_on="normalized"),
    "normalized_by_class": _System(4, "normalized", _ALL, _BOTH, by_class=True),
    "normalized_by_cluster": _System(4, "normalized", _ALL, _BOTH, by_cluster=True),
    "lda_pooled": _System(4, "pooled", _ALL, after_lda=True),
    "lda_normalized": _System(4, "lda_pooled", _ALL, _BOTH, after_lda=True),
}


def _train(
    name: str, system: _System, experiment: Experiment, data: TrainingData, prefix: str = ""
) -> Trained:
    """Trains a system. All run the `normalized` stage, even with no transforms, so that all get equal training."""
    config = copy.deepcopy(experiment.config)
    seed = tuple(corpus for corpus in config.paper.seed_corpora if corpus in system.corpora) or system.corpora
    early = [stage for stage in config.stages if stage not in ("normalized", "sat")]
    early += ["lda_mllt"] if system.after_lda and "lda_mllt" not in early else []
    config.stages = (*early, "normalized", *(["sat"] if system.sat_on else []))
    for stage in config.stages:
        config[stage].corpora = seed if stage in early else system.corpora
        if stage in early:
            config[stage].tuning_frames = 0
    if system.by_class:
        config.normalized.transform.classes = config.paper.classes
    if system.by_cluster:
        config.normalized.speaker_clusters = config.paper.speaker_clusters
    names = {stage: f"{prefix}{'+'.join(seed)}.{stage}" for stage in early}
    names |= {"normalized": system.sat_on or name, "sat": name}
    return experiment.train(config, dataclasses.replace(data, out_of_domain=system.transformed), names)


def _with_text_of(corpora: Sequence[str], data: TrainingData, config: ConfigDict) -> TrainingData:
    """Gives `data` bigrams of the text of `corpora`, over the main lexicon's words, so the far corpus adds none."""
    path, speech = data_path(config.data, "lexicon"), data.train + data.held_out
    words = read_lexicon(path, encoding=config.data.encoding).keys()
    said = {word for utterance in speech.utterances for word in utterance.words or ()}
    lexicon = {word: entries for word, entries in data.lexicon.items() if word in words or word in said}

    def bigram(speech: FeatureSet) -> NgramModel:
        chosen = (
            utterance.words or () for utterance in speech.utterances if (utterance.corpus or MAIN) in corpora
        )
        return estimate_bigram([[word for word in text if word in words] for text in chosen], words)

    return dataclasses.replace(data, lexicon=lexicon, word_lm=bigram(speech), tuning_lm=bigram(data.train))


def _with_spare_speakers(experiment: Experiment) -> TestSet:
    section, data, test = copy.deepcopy(experiment.config.data), experiment.data, experiment.sets["test"]
    section.most_speakers, used = 0, (data.train + data.held_out).by_speaker()
    spare = [
        utterance
        for utterance in read_selected(section, "train")
        if utterance.speaker not in used and utterance.words
    ]
    if not spare:
        return test
    texts = spelled_sentences((utterance.words or () for utterance in spare), data.lexicon)
    references = test.references | dict(zip((utterance.id for utterance in spare), texts))
    return TestSet(test.cepstra + read_cepstra(spare, data.front_end.analysis), references, test.skipped)


def _affine_error(
    found: Trained, unplanted: Trained, planted: Float[np.ndarray, "D D"], cepstra: FeatureSet
) -> dict[str, float]:
    """Returns the RMS distance, in standard deviations, of the far corpus's features from the unplanted system's.

    Both with the estimated map and with none. `planted` acts alike on cepstra, deltas and accelerations.
    """
    links = (trained.model.front_end.find(CorpusFmllr) for trained in (found, unplanted))
    estimated, natural = (link.transforms[0].matrices[0] for link in links if link)
    frames = np.concatenate(unplanted.model.front_end.features(cepstra).frames)
    wanted = (frames - frames.mean(0)) @ natural.T
    distorted = (frames - frames.mean(0)) @ np.kron(np.eye(3), planted).T
    distances = (
        np.sqrt(np.mean(((seen - wanted) / wanted.std(0)) ** 2))
        for seen in (distorted @ estimated.T, distorted)
    )
    return dict(zip(("estimated", "none"), (round(float(distance), 3) for distance in distances)))


def _control(experiment: Experiment) -> None:
    """Runs the control, whose far corpus is other in-domain speech that differs only by a planted distortion."""
    data, config = experiment.data, experiment.config
    in_domain = data.train.where(lambda utterance: not utterance.corpus)
    used = {utterance.origin for utterance in (in_domain + data.held_out).utterances}
    if not (
        far := data.train.where(lambda utterance: utterance.corpus == _FAR and utterance.origin not in used)
    ):
        raise InputError("the far corpus has only the main one's speech. Lower config.data.most_speakers.")
    data = _with_text_of((MAIN, _FAR), dataclasses.replace(data, train=in_domain + far), config)
    scales, random = np.sqrt(far.variance), np.random.default_rng(config.seed)
    mixing = np.eye(len(scales)) + _MIXING * random.normal(size=(len(scales),) * 2) / np.sqrt(len(scales))
    matrix = scales[:, None] * mixing / scales
    channels = {"": lambda: through_telephone(far, data.front_end.analysis), "unchanged.": lambda: far}
    channels["affine."], trained = lambda: through_affine_map(far, matrix, scales), {}
    for prefix, plant in channels.items():
        kinds = [kind for kind in _HEADLINE if prefix + kind in (config.paper.systems or _CONTROLS)]
        mixed = dataclasses.replace(data, train=in_domain + plant()) if kinds else data
        for kind in kinds:
            name, system = prefix + kind, _SYSTEMS[kind]
            system = system._replace(corpora=(MAIN, _FAR), transformed=system.transformed[1:])
            trained[name] = _train(name, system, experiment, mixed, prefix)
            experiment.score(name, trained[name], versus=system.versus and prefix + system.versus)
    experiment.show_results("Control: the far corpus by telephone, unchanged, and through an affine map")
    if {"affine.normalized", "unchanged.normalized"} <= trained.keys():
        errors = _affine_error(trained["affine.normalized"], trained["unchanged.normalized"], matrix, far)
        experiment.save(affine_error=errors)
        title = "What is left of the planted map, in standard deviations, by the far corpus's map"
        experiment.show(Table(title, [*errors], [[*map(str, errors.values())]]))


def _score(name: str, trained: Trained, experiment: Experiment) -> None:
    system, test = _SYSTEMS[name], experiment.sets["test"].cepstra
    first = Passes(trained.model, test)
    passes = {"": first, "+mllr": Passes(trained.model, test, first, mllr_pass)}
    for unit, suffix in itertools.product(experiment.config.units, [""] if system.after_lda else passes):
        recognize = functools.partial(passes[suffix].transcripts, unit)
        versus = system.versus and system.versus + suffix
        experiment.score(name + suffix, trained, recognize, unit, versus=versus, table=system.table)
    if name in _HEADLINE and (whole := experiment.sets.get(_WITH_SPARE)):
        spare = Passes(trained.model, whole.cepstra.take(range(len(test), len(whole.cepstra))))

        def recognize_all() -> dict:
            return first.transcripts() | (spare.transcripts() if spare.cepstra else {})

        experiment.score(
            name, trained, recognize_all, "word", _WITH_SPARE, versus=system.versus, table=system.table
        )


def check(config: ConfigDict) -> None:
    if set(config.data.others) != set(wanted := [_FAR] if config.paper.planted else _BOTH):
        raise InputError(
            f"this experiment needs config.data.others to hold {' and '.join(wanted)}, and no more."
        )
    if (config.paper.planted or config.paper.text_corpora) and not config.data.lexicon:
        raise InputError(
            "config.paper.planted and text_corpora need the main corpus's words. Give config.data.lexicon."
        )
    refuse_unknown("paper.systems", config.paper.systems, _CONTROLS if config.paper.planted else _SYSTEMS)
    refuse_unknown("paper.seed_corpora", config.paper.seed_corpora, _ALL)
    refuse_unknown("paper.text_corpora", config.paper.text_corpora, _ALL)
    refuse_stages(config, "bpc", "mpe")


def reproduce(experiment: Experiment) -> None:
    config, data = experiment.config, experiment.data
    if config.paper.planted:
        return _control(experiment)
    if config.paper.text_corpora:
        data = _with_text_of(config.paper.text_corpora, data, config)
    if config.paper.spare_speakers:
        experiment.add_set(_WITH_SPARE, _with_spare_speakers(experiment))
    for name, system in _SYSTEMS.items():
        if name in (config.paper.systems or _SYSTEMS):
            _score(name, _train(name, system, experiment, data), experiment)
    for number, title in _TITLES.items():
        experiment.show_results(title, table=number)
