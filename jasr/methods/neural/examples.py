"""A network's training examples, made from a stage's data and the previous stage's model."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ml_collections import ConfigDict

from jasr.alignment import Aligner
from jasr.data import FeatureSet
from jasr.errors import InputError
from jasr.frontend import Listener
from jasr.methods.neural.augmentation import SpecAugment, with_speeds
from jasr.methods.neural.chunks import ChunkSource
from jasr.methods.neural.features import inputs_of, network_front_end
from jasr.methods.neural.targets import Labels, chunk_denominator, labels_of, phone_ngram
from jasr.methods.neural.trainer import Criterion, NetworkTrainer, Task
from jasr.models import Model
from jasr.runtime import hosts, listing, log
from jasr.training import TrainingData

# The held-out loss is measured on at most this many frames, and on at most this share of the speech that trains.
_HELD_OUT_FRAMES, _HELD_OUT_SHARE = 30_000, 0.02


class Examples:
    """The speech and its speed-perturbed copies, as features of `front_end` with phone labels aligned by `model`."""

    def __init__(self, model: Model, data: TrainingData, config: ConfigDict, aligner: Aligner) -> None:
        self._config, settings = config, config.neural
        joins = settings.held_out_joins == "first"
        train = data.everything if joins else data.train
        frames = (
            min(_HELD_OUT_FRAMES, 1 + int(_HELD_OUT_SHARE * train.offsets[-1])) if joins else _HELD_OUT_FRAMES
        )
        held_out = data.held_out.sample(frames, config.seed)
        # Match by `origin`, since a noisy copy of a held-out utterance must not be trained on either.
        sources = {utterance.origin for utterance in held_out.utterances}
        train = train.where(lambda utterance: utterance.origin not in sources) if joins else train
        speech = with_speeds(train, settings.speeds, model.front_end.analysis)
        # Include all the held-out speech, so that each speaker's transform is fitted to all of that speaker's data.
        speech += held_out if joins else data.held_out

        self.front_end = network_front_end(model)
        self._inputs = inputs_of(self.front_end, speech, Listener(model, aligner.align))
        self.features = self._inputs.features
        paths = aligner.align(model.replace(front_end=self.front_end), self.features)
        wanted, unused = (
            {utterance.id for utterance in each.utterances} for each in (held_out, data.held_out)
        )
        self._training, self._held_out = dict[int, Labels](), dict[int, Labels]()
        self._unaligned = [
            utterance.id for utterance, path in zip(self.features.utterances, paths) if not path
        ]
        for index, (utterance, path) in enumerate(zip(self.features.utterances, paths)):
            if path and (utterance.id in wanted or joins or utterance.id not in unused):
                labels = labels_of(path, model.subsampling)
                labels.bounds[-1] = self.features.lengths[index]
                (self._held_out if utterance.id in wanted else self._training)[index] = labels

    def drop_short(self, subsampling: int, record: Callable[..., Any]) -> None:
        """Leaves out and counts the utterances that could not be aligned, or have more phones than rows of scores."""
        rows, short = -(-self.features.lengths // subsampling), list(self._unaligned)
        for group in (self._training, self._held_out):
            for index in [index for index, labels in group.items() if len(labels.phones) > rows[index]]:
                short.append(self.features.utterances[index].id)
                del group[index]
        short = [name for share in hosts.gather(short) for name in share]
        record(too_short=len(short))
        remedy = "Lower config.neural.subsampling"
        if not all(hosts.gather(bool(self._training))):
            raise InputError(
                f"no utterance has a row of the network's scores for each of its phones. {remedy}."
            )
        if short:
            problem = f"{len(short)} utterances have more phones than rows, or cannot be aligned"
            log.warning(f"{problem}, and are left out: {listing(short)}.")

    @property
    def training(self) -> tuple[FeatureSet, list[Labels]]:
        return self.features.take(self._training), list(self._training.values())

    def trainer(self, model: Model, criterion: Criterion, record: Callable[..., Any]) -> NetworkTrainer:
        """Returns a trainer on these examples, for a `model` that has the network's tree and scorer."""
        settings, labels = self._config.neural, list(self._training.values())
        lm = phone_ngram(model, labels, settings.denominator.order, settings.denominator.histories)
        augment = SpecAugment(self._inputs, settings, model.frame_seconds / model.subsampling)
        source = ChunkSource(model, augment, self._training, lm, settings, self._config.seed)
        task = Task(chunk_denominator(model, lm), model.tree.phones)
        held_out = dataclasses.replace(source, labels=self._held_out).plain_batches()
        return NetworkTrainer(criterion, task, source, held_out, record)
