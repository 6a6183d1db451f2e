"""Adaptive training, in which transforms and Gaussians are re-estimated in turn: per corpus, and per speaker."""

import dataclasses
import functools

from jasr.alignment.aligner import occupancy_of
from jasr.data.utterance import Utterance
from jasr.files.records import record_of
from jasr.graphs.hypothesis import Hypothesis
from jasr.methods.fmllr.estimation import FmllrEstimator, classes_of_phones, cluster_speakers
from jasr.models.model import FmllrSettings, Model, SpeakerAdaptation
from jasr.runs.reading import Task
from jasr.training.speaker_features import speaker_of, unadapted_features
from jasr.training.trainer import Trainer, Training
from jasr.training.tying import tie_states

_FIRST_PASS_ITERATIONS = 2


def _seeded(model: Model, task: Task, trainer: Trainer) -> tuple[Training, list[Hypothesis | None]]:
    speech = unadapted_features(model, task.train)
    alignments = trainer.aligner.align(model, speech)
    return Training(model, speech, [occupancy_of(alignment) for alignment in alignments]), alignments


def _train_with(
    estimate: FmllrEstimator, seeded: Training, alignments: list[Hypothesis | None], trainer: Trainer
) -> Training:
    """A new tree on the warped features, and then the stage's schedule."""
    tied = tie_states(seeded.model, estimate(seeded).speech, alignments, trainer.settings)
    return trainer.run(tied, [(trainer.settings.estimate, estimate)])


def corpus_normalized(model: Model, task: Task, trainer: Trainer) -> Training:
    """Tsakalidis and Byrne, section 2. In-domain speech has no warp, so neither does the test speech."""
    settings = record_of(FmllrSettings, trainer.settings.transform)
    seeded, alignments = _seeded(model, task, trainer)
    groups: dict[str, str] = {}
    for corpus in task.out_of_domain:
        speakers = list(task.train.where(lambda own, corpus=corpus: own.corpus == corpus).by_speaker())  # type: ignore[misc]
        if speakers:
            clusters = cluster_speakers(seeded, speakers, trainer.settings.speaker_clusters, settings)
            groups |= {speaker: f"{corpus}, cluster {cluster}" for speaker, cluster in clusters.items()}

    def group_of(utterance: Utterance) -> str | None:
        return groups.get(utterance.speaker)

    estimate = FmllrEstimator(
        group_of, classes_of_phones(model, trainer.settings.transform.classes), settings
    )
    training = _train_with(estimate, seeded, alignments, trainer)
    names = list(estimate.warps)
    model = dataclasses.replace(
        training.model,
        corpus_warps=tuple(estimate.warps.values()),
        corpus_warp_of_speaker={speaker: names.index(name) for speaker, name in groups.items()},
    )
    return dataclasses.replace(training, model=model)


def speaker_adaptive(model: Model, task: Task, trainer: Trainer) -> Training:
    """A warp per speaker, on top of any corpus warps, which stay fixed."""
    settings, classes = (
        record_of(FmllrSettings, trainer.settings.transform),
        classes_of_phones(model, trainer.settings.transform.classes),
    )
    seeded, alignments = _seeded(model, task, trainer)
    training = _train_with(FmllrEstimator(speaker_of, classes, settings), seeded, alignments, trainer)
    # The first pass has no warp yet, so it needs Gaussians for unadapted features, on the same tree.
    trainer = dataclasses.replace(trainer, record=functools.partial(trainer.record, first_pass=True))
    first_pass = trainer.iterate(
        dataclasses.replace(training, speech=seeded.speech), _FIRST_PASS_ITERATIONS
    ).model.gmm
    adaptation = SpeakerAdaptation(first_pass, classes, settings, trainer.settings.passes)
    return dataclasses.replace(
        training, model=dataclasses.replace(training.model, speaker_adaptation=adaptation)
    )
