"""The systems of the MPE adaptation experiment: a model for each speaker, by each method."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np
from ml_collections import ConfigDict

from jasr import Scorer
from jasr.alignment.corpus import phone_references
from jasr.data import FeatureSet
from jasr.methods.adaptation import Adapter
from jasr.methods.mpe import DiscriminativeTrainer, Settings
from jasr.models import Model
from jasr.runtime import progress

HYBRID, MPE, RTMPE = "mllr+map", "mllr+map+mpe", "mllr+map+rtmpe"
# Each control, and the system that it is compared with. `MPE` is the control with the larger τ for all Gaussians.
CONTROLS = {f"{HYBRID}_variances": HYBRID, f"{MPE}_low_tau": RTMPE, f"{RTMPE}_random": RTMPE}
CONTROLS |= {f"{MPE}_nbest": HYBRID, f"{RTMPE}_nbest": HYBRID}


class Speakers:
    """Shuffles each speaker's utterances by the seed, adapts on the first `most`, and tests on those that follow.

    With `swap`, the first `most` are tested too, under a second speaker name that adapts on the next `most`.
    """

    def __init__(
        self,
        model: Model,
        cepstra: FeatureSet,
        most: int,
        swap: bool,
        controls: Sequence[str],
        config: ConfigDict,
    ) -> None:
        self._model, self._most, self._controls, settings = model, most, controls, config.paper
        self._adapter = Adapter(
            model, settings.map_tau, discriminative=Settings(**settings.mpe), **settings.dominant
        )
        self._seed, self._scorers = config.seed, functools.cache(self._adapt)
        cepstra = cepstra.where(
            lambda utterance: all(word in model.lexicon for word in utterance.words or ())
        )
        # Features are normalised over all of a speaker's speech. That needs no transcript, and treats systems alike.
        self._speech, self._orders = model.front_end.features(cepstra), dict[str, list[int]]()
        tested: dict[int, str] = {}
        for speaker, indices in cepstra.by_speaker().items():
            order = np.random.default_rng(config.seed).permutation(indices).tolist()
            if len(order) > most:
                self._orders[speaker] = order
                tested |= dict.fromkeys(order[most : most + settings.test_utterances], speaker)
            if swap and len(order) >= 2 * most:
                self._orders[f"{speaker} swapped"] = order[most:]
                tested |= dict.fromkeys(order[:most], f"{speaker} swapped")
        test = self._speech.take(tested)
        renamed = [
            dataclasses.replace(utterance, speaker=name)
            for utterance, name in zip(test.utterances, tested.values())
        ]
        self.test = dataclasses.replace(test, utterances=renamed)
        self.references = phone_references(model, self.test) if tested else {}

    @functools.cached_property
    def _taus(self) -> dict[str, np.ndarray | None]:
        """Each system's smoothing weight τ per Gaussian, keyed by the system's name without `_nbest`."""
        chosen, live = self._adapter.tau_by_gaussian, self._model.gmm.weights > 0
        (shuffled := chosen.copy())[live] = np.random.default_rng(self._seed).permutation(chosen[live])
        low = np.full_like(chosen, self._adapter.dominant_tau)
        return {MPE: None, RTMPE: chosen, f"{MPE}_low_tau": low, f"{RTMPE}_random": shuffled}

    @functools.cached_property
    def _with_variances(self) -> Adapter:
        return dataclasses.replace(self._adapter, map_variances=True)

    def _systems(self, adaptation: FeatureSet, wanted: Sequence[str]) -> Iterator[tuple[str, Model]]:
        """Yields the adapted systems, which share the MLLR transform, the MAP model, and each denominator."""
        adapter = self._adapter
        transformed = adapter.run(self._model, adaptation, ["mllr", "mllr"])
        yield HYBRID, (hybrid := adapter.run(transformed, adaptation, ["map"]))
        if f"{HYBRID}_variances" in wanted:
            yield f"{HYBRID}_variances", self._with_variances.run(transformed, adaptation, ["map"])
        lists = adapter.discriminative._replace(denominator="nbest")
        for suffix, settings in ("", adapter.discriminative), ("_nbest", lists):
            if taus := {name + suffix: tau for name, tau in self._taus.items() if name + suffix in wanted}:
                trainer = DiscriminativeTrainer(hybrid, adaptation, adapter.aligner, settings)
                yield from ((system, trainer.train(tau)) for system, tau in taus.items())

    def _adapt(self, count: int) -> dict[str, dict[str, Scorer]]:
        """Returns the scorers adapted on `count` utterances, by system and then by speaker."""
        scorers: dict[str, dict[str, Scorer]] = collections.defaultdict(dict)
        wanted = (MPE, RTMPE, *(self._controls if count == self._most else ()))
        for speaker, order in progress(self._orders.items(), f"adapting on {count}", len(self._orders)):
            for system, model in self._systems(self._speech.take(order[:count]), wanted):
                scorers[system][speaker] = model.scorer
        return scorers

    def adapted(self, system: str, count: int) -> Model:
        """Returns the system's model, with a scorer for each speaker of `test`, adapted on `count` utterances."""
        return (
            self._model
            if system == "si"
            else self._model.replace(speaker_scorers=self._scorers(count)[system])
        )
