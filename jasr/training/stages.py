"""The training stages. Each starts from the model before it, and hands the trainer its schedule."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np
from ml_collections import ConfigDict

from jasr.alignment.aligner import even_occupancies
from jasr.files.records import record_of
from jasr.language.lexicon import GARBAGE, SILENCE, phones_of
from jasr.language.pronunciation import reweighted
from jasr.methods.bpc.conditions import KINDS as CONDITIONS
from jasr.methods.bpc.conditions import read_labels
from jasr.methods.bpc.stage import robust
from jasr.methods.fmllr.stages import corpus_normalized, speaker_adaptive
from jasr.methods.lda_mllt import lda_mllt
from jasr.methods.lexicon.stages import acoustic_units, learned_lexicon
from jasr.methods.mpe.trainer import DiscriminativeTrainer, Settings
from jasr.methods.splice.stage import noise_adaptive, noises_of
from jasr.models.model import Model, Weights, phone_bigram
from jasr.runs.digests import digest, noise_identity
from jasr.runs.reading import Task
from jasr.runtime import hosts
from jasr.training.speaker_features import keeping_warp_target, supervised_features
from jasr.training.trainer import Trainer, Training
from jasr.training.tying import initial_gaussians, tie_states
from jasr.tying.tree import monophone_tree

# Phones are a smaller step than words, so their bigram wants less weight. Tuning starts here.
PHONE_WEIGHTS = Weights(lm_weight=8.0, penalty=-1.0)


def flat_model(task: Task, config: ConfigDict) -> Model:
    """Monophones whose states all have the one Gaussian of the whole corpus."""
    spoken = [phone for phone in phones_of(task.lexicon) if phone not in (SILENCE, GARBAGE)]
    tree = monophone_tree(len(spoken) + 2, config.hmm.states_per_phone)
    speech = task.front_end.features(task.train.sample(config.mono.frames, config.seed))
    means, variances = (np.tile(moment, (tree.size, 1)) for moment in (speech.mean, speech.variance))
    return Model(
        front_end=task.front_end,
        phones=(SILENCE, GARBAGE, *spoken),
        tree=tree,
        gmm=initial_gaussians(means, variances, config.mono.components),
        loop_probabilities=np.full(tree.size, 0.75, np.float32),
        cross_word=config.hmm.cross_word,
        pause_probability=config.hmm.pause_probability,
        word_weights=Weights(config.tuning.lm_weight, config.tuning.penalty),
        phone_weights=PHONE_WEIGHTS,
        lexicon=task.lexicon,
        word_lm=task.word_lm,
        phone_lm=phone_bigram(task.train.utterances, task.lexicon, spoken),
    )


def _monophones(model: Model, task: Task, trainer: Trainer) -> Training:
    speech = model.front_end.features(task.train).among(
        task.train.sample(trainer.settings.frames, trainer.seed)
    )
    return trainer.run(Training(model, speech, even_occupancies(model, speech)))


def _triphones(model: Model, task: Task, trainer: Trainer) -> Training:
    speech = model.front_end.features(task.train)
    alignments = trainer.aligner.align(model, speech)
    if trainer.settings.pronunciation_probabilities:
        units = (unit for alignment in alignments if alignment for unit in alignment.units if unit.word)
        spoken = [(unit.word or "", tuple(model.phones[phone] for phone in unit.phones)) for unit in units]
        model = dataclasses.replace(
            model, lexicon=reweighted(model.lexicon, itertools.chain(*hosts.gather(spoken)))
        )
    return trainer.run(tie_states(model, speech, alignments, trainer.settings))


def _discriminative(model: Model, task: Task, trainer: Trainer) -> Training:
    """On all the speech. The model before has heard the held-out speakers, so its weights are kept."""
    speech = supervised_features(model, task.train + task.held_out_to_train_on, trainer.aligner)
    settings = record_of(Settings, trainer.settings)
    discriminative = DiscriminativeTrainer(model, speech, trainer.aligner, settings)
    trained = keeping_warp_target(discriminative.train(record=trainer.record), model)
    return Training(trained, discriminative.speech, discriminative.occupancies)


# In the order that they may run.
STAGES: dict[str, Callable[[Model, Task, Trainer], Training]] = {
    "mono": _monophones,
    "lexicon": learned_lexicon,
    "subwords": acoustic_units,
    "tri": _triphones,
    "splice": noise_adaptive,
    "lda_mllt": lda_mllt,
    "normalized": corpus_normalized,
    "sat": speaker_adaptive,
    "bpc": robust,
    "mpe": _discriminative,
}
# On several hosts, these share out their work. The first host runs the others alone, on all the features.
SHARED_OUT = ("mono", "tri", "lda_mllt", "sat", "mpe")


def other_inputs(stage: str, config: ConfigDict, task: Task) -> dict[str, object]:
    """What a stage depends on besides its settings and the task's digests."""
    if stage == "splice":
        return {"the noises": digest([noise_identity(own) for own in noises_of(config.splice, config.seed)])}
    if stage == "normalized":
        return {"the out-of-domain corpora": task.out_of_domain}
    if stage == "bpc" and config.bpc.conditions not in CONDITIONS:
        labels = read_labels(config.bpc.conditions, task.train + task.held_out, task.reading)
        return {"the conditions' labels": digest(labels)}
    return {}
