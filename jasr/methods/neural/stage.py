"""The stage `neural`."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jasr.alignment.timing import inference_analysis
from jasr.errors import InputError
from jasr.graphs.trees.tree import GARBAGE_PHONE
from jasr.methods.neural.criteria import Lfmmi, cross_entropy
from jasr.methods.neural.examples import Examples
from jasr.methods.neural.scorer import LOSSES, Network, NeuralScorer, is_state
from jasr.methods.neural.targets import grow_biphone_tree
from jasr.methods.neural.trainer import Criterion
from jasr.models import Model, Weights
from jasr.models.scorers import check_shape, subsampling_of
from jasr.models.storage import refuse_lossy
from jasr.runtime import PLUGIN_ADVICE, is_built_in, log, parts_of, register, remember
from jasr.training import FRACTION, Rule, Stage, TrainingData, number_rules, one_of, tuned
from jasr.training.rules import FINITE, SPEEDS

# With fewer training rows than this, the network's outputs for the garbage phone are not used.
_LEAST_GARBAGE_ROWS = 500
_FEW_STEPS = 300


@register("neural")
class Neural(Stage):
    """A network in place of the Gaussians, on a new tree in the one-frame topology.

    The previous model gives the features and the alignments. A numerator may shift each boundary by `tolerance` rows.
    """

    defaults: ClassVar[dict[str, Any]] = dict(network="tdnn", layers=10, width=384, bottleneck=64)
    defaults |= dict(subsampling=3, dropout=0.1)
    defaults |= dict(tree=dict(states=600, min_frames=50.0), denominator=dict(order=4, histories=400))
    defaults |= dict(loss="lfmmi", tolerance=2, leak=0.1, output_penalty=5e-5, cross_entropy_weight=0.1)
    defaults |= dict(epochs=5, batch=16, chunk=128, learning_rate=0.003, weight_decay=0.1)
    defaults |= dict(speeds=(0.9, 1.1), band_masks=0.075, time_masks=0.075)
    defaults |= dict(held_out_joins="never", tuning_frames=50_000, lm_weight=9.0, penalty=0.0)
    rules = number_rules(defaults, "width", "bottleneck", "subsampling", "tree.states", "denominator.order")
    rules |= number_rules({}, "epochs", "batch", "chunk", "learning_rate", "lm_weight")
    rules |= dict.fromkeys(("band_masks", "time_masks"), FRACTION) | dict(speeds=SPEEDS, penalty=FINITE)
    rules |= dict(loss=one_of(LOSSES), held_out_joins=one_of(("first", "never")))
    rules["dropout"] = Rule(lambda share: 0 <= share <= 0.5, "from 0 to 0.5")
    rules["leak"] = Rule(lambda leak: leak == 0 or 1e-10 <= leak <= 1, "of 0, or from 1e-10 to 1")
    shares_hosts, untuned_joins = True, "first"

    def check(self) -> None:
        stages, kinds = list(self.config.stages), parts_of("stage")
        later = stages[stages.index(self.part_name) + 1 :] if self.is_used else []
        if gaussian := [name for name in later if is_built_in(kinds[name]) and name != "mpe"]:
            problem = f"the stage {gaussian[0]} trains Gaussians, so it cannot follow neural"
            raise InputError(f"{problem}. Put it earlier in config.stages.")
        networks = [name for name, kind in parts_of("scorer").items() if issubclass(kind, Network)]
        if self.settings.network not in networks:
            problem = f"config.neural.network cannot be {self.settings.network!r}"
            raise InputError(
                f"{problem}. Choose from {', '.join(networks)}. Is it a plug-in's? {PLUGIN_ADVICE}"
            )

    def _network(self, dim: int, states: int) -> Network:
        kind = parts_of("scorer")[self.settings.network]
        network = kind.initial(jax.random.key(self.config.seed), dim, 2 * states, self.settings)
        parameters = (
            leaf for leaf, is_kept in zip(jax.tree.leaves(network), is_state(network)) if not is_kept
        )
        if not all(jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating) for leaf in parameters):
            remedy = "Name the fields that hold state in state_fields, and annotate settings as static"
            raise InputError(f"the network {kind.part_name} holds values that are not floats. {remedy}.")
        refuse_lossy(network)
        check_shape(
            network, np.zeros((self.settings.chunk * subsampling_of(network), dim), np.float32), 2 * states
        )
        return network

    def _criterion(self) -> Criterion:
        if self.settings.loss == "cross_entropy":
            return cross_entropy
        return Lfmmi(*(self.settings[field.name] for field in dataclasses.fields(Lfmmi)))

    def __call__(self, model: Model, data: TrainingData) -> Model:
        settings, examples = self.settings, Examples(model, data, self.config, self.aligner)
        # The tree needs the subsampling and the network needs the tree's size, so ask a dummy network first.
        dim = len(examples.features.mean)
        subsampling = subsampling_of(self._network(dim, 1))
        examples.drop_short(subsampling, self.record)
        speech, labels = examples.training
        tree, rows = remember(lambda: grow_biphone_tree(model, speech, labels, subsampling, settings.tree))
        is_garbage = tree.phones == GARBAGE_PHONE
        scorer = NeuralScorer(
            self._network(dim, tree.size),
            settings.loss,
            speech.mean,
            np.sqrt(speech.variance),
            np.log((rows + 1) / (rows + 1).sum(), dtype=np.float32),
            is_garbage & (rows[is_garbage].sum() < _LEAST_GARBAGE_ROWS),
        )
        model = model.replace(
            # If training cut no pauses, the length to cut them to needs the Gaussian model's transitions, so store it.
            front_end=dataclasses.replace(examples.front_end, analysis=inference_analysis(model)),
            tree=tree,
            scorer=scorer,
            loop_probabilities=np.where(tree.phone_states == 0, 0, 0.5).astype(np.float32),
            word_weights=Weights(settings.lm_weight, settings.penalty),
            search=None,
            speaker_scorers={},
        )
        trainer = examples.trainer(model, self._criterion(), self.record)
        if (steps := settings.epochs * trainer.source.batches) < _FEW_STEPS:
            problem = f"the network gets only {steps} steps on so little speech, and may do worse than the stage before"
            log.warning(
                f"{problem}. For {_FEW_STEPS} or more, raise config.neural.epochs or lower config.neural.batch."
            )
        scorer = trainer.train(scorer, settings.epochs, settings.learning_rate, "config.neural.learning_rate")
        if settings.held_out_joins == "first":
            return model.replace(scorer=scorer)
        return tuned(model.replace(scorer=scorer), data, self, model.word_weights)
