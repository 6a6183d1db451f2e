"""Stages that train Gaussians by EM, and the two that every model starts with."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jasr.alignment.aligner import METHODS
from jasr.errors import InputError
from jasr.graphs.trees.tree import monophone_tree
from jasr.language.lexicon import GARBAGE, SILENCE, phones_of
from jasr.language.pronunciation import reweighted
from jasr.models import GaussianScorer, Model, Weights
from jasr.models.detection import with_trained_detector
from jasr.models.model import phone_bigram
from jasr.runtime import hosts, register
from jasr.training.data import TrainingData
from jasr.training.flat_start import even_posteriors, rough_word_frames
from jasr.training.rules import Rule, number_rules, one_of
from jasr.training.stage import Stage
from jasr.training.trainer import Trainer, Training, flat_gaussians
from jasr.training.tuning import PHONE_WEIGHTS, tuned
from jasr.training.tying import TREE, tie_states

# A variance floor for stages that learn a transform, which favours directions where training speakers happen to agree.
HIGH_FLOOR = 0.3
_FOLD_IN_ITERATIONS = 3


def em_rules(defaults: Mapping[str, Any], *positive: str) -> dict[str, Rule]:
    sizes = ("iterations", "components", "gaussians", "frames_per_gaussian", "variance_floor", "tree.states")
    choices = {"method": one_of(METHODS), "held_out_joins": one_of(("first", "last", "never"))}
    return number_rules(defaults, *sizes, *positive) | choices


class EmStage(Stage):
    """The base class of a stage that trains Gaussians by EM.

    A subclass defines `train`, which usually ends with `self.trainer.run`, and adds its fields to `EmStage.defaults`.
    The base class then tunes the decoding weights and folds the held-out speech into training.

    Attributes:
        untuned_joins: The value that `jasr.runs.keep_weights` gives to the stage's field `held_out_joins`. Set on the
            class.
    """

    defaults: ClassVar[dict[str, Any]] = dict(method="viterbi", iterations=16, realign=(3, 7, 12))
    defaults |= dict(growth_iterations=10, components=16, gaussians=12_000, frames_per_gaussian=50.0)
    defaults |= dict(variance_floor=0.01, variance_smoothing=20.0, tuning_frames=50_000)
    defaults |= dict(held_out_joins="last")
    rules = em_rules(defaults)
    untuned_joins: ClassVar[str | None] = "first"

    @functools.cached_property
    def trainer(self) -> Trainer:
        """A `Trainer` with the stage's settings, aligner and metrics."""
        return Trainer(self.settings, self.aligner, self.record, self.config.seed)

    def train(self, model: Model, data: TrainingData) -> Training:
        """Trains the stage's model on `data.train` alone. A subclass must define this method.

        Args:
            model: The previous stage's model.
            data: The training data.

        Returns:
            The new model, with the features and posteriors that it was last trained on.
        """
        raise NotImplementedError(f"{type(self).__name__} must define train(model, data).")

    def fold_in(self, training: Training, data: TrainingData, trainer: Trainer) -> Model:
        """Runs a few more EM iterations after tuning, adding the speech that training has not yet seen.

        Args:
            training: The result of `train`, with the tuned weights.
            data: The training data, including the held-out speech.
            trainer: The trainer that runs the iterations.

        Returns:
            The stage's final model.
        """
        model, seen = training.model, {utterance.id for utterance in training.speech.utterances}
        unseen = data.everything.where(lambda utterance: utterance.id not in seen)
        rest = model.features(unseen.local.resident(data.train), self.aligner.align)
        if not any(hosts.gather(bool(rest))):
            return model
        posteriors = [*training.posteriors, *trainer.realign(Training(model, rest, ())).posteriors]
        return trainer.iterate(Training(model, training.speech + rest, posteriors), _FOLD_IN_ITERATIONS).model

    def __call__(self, model: Model, data: TrainingData) -> Model:
        if model and model.subsampling != 1:
            raise InputError(f"stage {self.part_name} cannot follow a scorer that subsamples. Run it sooner.")
        if model and model.tree.one_frame:
            raise InputError(f"stage {self.part_name} cannot follow the one-frame topology. Run it sooner.")
        if self.settings.held_out_joins == "first":
            data = dataclasses.replace(data, train=data.everything, held_out=data.held_out.take(()))
        training = self.train(model, data)
        training = training._replace(model=tuned(training.model, data, self))
        if self.settings.held_out_joins == "never":
            return training.model
        return self.fold_in(training, data, self.trainer.marking(held_out_included=True))


@register("mono")
class Monophones(EmStage):
    """The stage `mono`: monophones from a flat start. It is the first stage, so it is given no model."""

    defaults = EmStage.defaults | dict(iterations=14, realign=(1, 2, 3, 4, 5, 7, 9, 12), components=8)
    defaults |= dict(gaussians=1000, frames=200_000, tuning_frames=15_000, start="even")
    rules = em_rules(defaults) | {"start": one_of(("even", "rough"))}
    rank, is_default, shares_hosts, untuned_joins = 0, True, True, "never"

    def train(self, model: Model, data: TrainingData) -> Training:
        config, sample = self.config, data.train.sample(self.settings.frames, self.config.seed)
        spoken = [phone for phone in phones_of(data.lexicon) if phone not in (SILENCE, GARBAGE)]
        tree = monophone_tree(len(spoken) + 2, config.hmm.states_per_phone)
        gmm = flat_gaussians(
            data.front_end.features(sample.local.resident(data.train)), tree.size, self.settings.components
        )
        model = Model(
            front_end=data.front_end,
            phones=(SILENCE, GARBAGE, *spoken),
            tree=tree,
            scorer=GaussianScorer(gmm),
            loop_probabilities=np.full(tree.size, 0.75, np.float32),
            cross_word=config.hmm.cross_word,
            pause_probability=config.hmm.pause_probability,
            word_weights=Weights(config.tuning.lm_weight, config.tuning.penalty),
            phone_weights=PHONE_WEIGHTS,
            lexicon=data.lexicon,
            word_lm=data.word_lm,
            phone_lm=phone_bigram(data.train.utterances, data.lexicon, spoken),
            g2p=data.g2p,
        )
        speech = model.front_end.features(data.train).among(sample)
        times = rough_word_frames(model, sample.local) if self.settings.start == "rough" else {}
        training = self.trainer.run(Training(model, speech, even_posteriors(model, speech, times)))
        # The trained detector changes which frames the normalisation counts, and so the features.
        model = with_trained_detector(training.model)
        speech = model.front_end.features(data.train).among(training.speech)
        trainer = self.trainer.marking(with_detector=True)
        renormalized = Training(model, speech, training.posteriors)
        return trainer.iterate(renormalized, _FOLD_IN_ITERATIONS, [((1,), trainer.realign)])

    def fold_in(self, training: Training, data: TrainingData, trainer: Trainer) -> Model:
        """Also trains the detector again, so that it knows all the speakers."""
        model = super().fold_in(training, data, trainer)
        return model if model is training.model else with_trained_detector(model)


@register("tri")
class Triphones(EmStage):
    defaults = EmStage.defaults | dict(tree=TREE, pronunciation_probabilities=True)
    rules, rank, is_default, shares_hosts = em_rules(defaults), 30, True, True

    def train(self, model: Model, data: TrainingData) -> Training:
        speech = model.front_end.features(data.train)
        alignments = self.aligner.align(model, speech)
        if self.settings.pronunciation_probabilities:
            units = (unit for path in alignments if path for unit in path.units)
            spoken = [(word, tuple(model.phones[at] for at in phones)) for word, phones, _ in units if word]
            model = model.replace(lexicon=reweighted(model.lexicon, itertools.chain(*hosts.gather(spoken))))
        return self.trainer.run(tie_states(model, speech, alignments, self.settings))
