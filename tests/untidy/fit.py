"""Fits the weights of `jasr/frontend/speech_cues.py` to spoilt training speech, and prints them.

    python -m tests.untidy.fit exp/an4 exp/speechocean762 exp/librispeech exp/fsdd exp/demo

Each workdir is trained up to `sat` by the config of its name, and `JASR_DATA` holds the corpora and the folder `noise`.
The times of the words are model-labelled. The synthetic speech of `demo` stands for studio speech, whose silence is so
even that any noise fits a phone far better.
"""

import itertools
import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax

import jasr
from jasr.data.synthetic.corpus import write_synthetic_corpus
from jasr.frontend import read_cepstra, speech_cues
from jasr.frontend.detector import SpeechDetector
from jasr.models.detection import with_trained_detector
from tests.untidy.sounds import RATE, at_peak, excerpt, in_memory, read_noises, room_tone, spoilt_corpus

CORPORA = "an4/etc/an4_train", "speechocean762/train", "librispeech/train-clean-5", "fsdd", "synthetic"
# How many utterances each condition takes of each corpus.
SIZES = 120, 70, 30, 60, 50
# Pairs of a model and a corpus, with their weights.
PAIRS = {
    (0, 0): 1,
    (1, 1): 1,
    (2, 2): 1,
    (3, 3): 1,
    (2, 0): 0.7,
    (2, 1): 0.7,
    (1, 0): 0.2,
    (0, 1): 0.2,
    (4, 4): 1,
}
BURSTS = ["plain", "knock:24", "cough:24", "clap:24", "event:24"]
# Under these, the softer of two talkers could not be heard.
STEADY = ["hiss:20", "noise:20"]
OF_SENTENCES = ["knock:10", "cough:10", "event:10", "hiss:10", "noise:10", "noise:5", "music:12", "echo"]
OF_SENTENCES += ["telephone:35", "gate:20", "clipped:18", "after_music:5", "after_noise:5", "room:3"]
WITH_VOICES = "airport", "babble", "neighbour"
# The steps of a noise that a search would take for one word.
NOISE_STEPS = 9


def lone_word(said, spans, rng):
    """One word of an utterance, alone in its room tone."""
    start, end = spans[rng.choice(np.flatnonzero(np.diff(spans)[:, 0] >= min(0.2, np.diff(spans).max())))]
    samples, lead = said.samples(RATE) / 32768, round(rng.uniform(0.3, 1) * RATE)
    word = samples[round(start * RATE) : round(end * RATE)]
    fades = np.minimum(np.minimum(steps := np.arange(len(word)), steps[::-1]) / 160, 1)
    alone = np.pad(word * fades, lead) + room_tone(samples, len(word) + 2 * lead)
    return jasr.Utterance(f"lone {said.id}", alone, sample_rate=RATE), np.array(
        [[0, end - start]]
    ) + lead / RATE


def joined(first, second, rng):
    """Two talkers in turn, of whom one is up to 30 dB softer. Each is an utterance and the spans of its words."""
    gains = 10 ** (rng.permutation([0, -rng.choice([0, 10, 30])]) / 20)
    parts = [at_peak(said.samples(RATE), 0) * gain for (said, _), gain in zip((first, second), gains)]
    both = jasr.Utterance(f"{first[0].id} {second[0].id}", np.concatenate(parts), sample_rate=RATE)
    return both, np.vstack([first[1], second[1] + len(parts[0]) / RATE])


def examples(detector, cepstra, words, extent):
    """Yields the mean cues of each word, with 1, and of each word's length of sound outside the `extent`, with -1."""
    cepstra = cepstra - cepstra.mean(0)
    judge = speech_cues.Judge(detector, cepstra, detector.variance)
    (is_sound, cues), seconds = judge.cues(detector._changing(cepstra)), judge.step * detector.frame_seconds
    for start, end in np.rint((words + extent[0]) / seconds).astype(int):
        if start < min(end, len(cues)):
            yield cues[start:end].mean(0), 1
    for start, end in (0, round(extent[0] / seconds)), (round(extent[1] / seconds), len(cues)):
        while start < end - 3:
            stretch = slice(start, min(start + NOISE_STEPS, end))
            is_word = is_sound[start] and is_sound[stretch].sum() > 0.4 * NOISE_STEPS
            # In nothing but noise, a search also finds words where these few Gaussians hear silence.
            if is_word := is_word or not len(words):
                yield cues[stretch].mean(0), -1
            start += NOISE_STEPS if is_word else 1


def labelled_cues(workdirs, data, synthetic):
    rng, rows = np.random.default_rng(0), []
    noises, all_noises = read_noises(data / "noise", WITH_VOICES), read_noises(data / "noise")
    stages = [[jasr.load(path / stage).model for stage in ("mono", "tri", "sat")] for path in workdirs]
    detectors = [
        [with_trained_detector(each).front_end.find(SpeechDetector) for each in own] for own in stages
    ]
    for number, (name, size) in enumerate(zip(CORPORA, SIZES)):
        corpus = jasr.read_corpus(synthetic if name == "synthetic" else data / name)
        # Every fifth speaker is left for checking the result, and so are FSDD's takes 0 to 9, which hold its test set.
        held_out = sorted({said.speaker for said in corpus})[::5]
        corpus = [
            said for said in corpus if said.speaker not in held_out and (name != "fsdd" or said.id[-2] != "_")
        ]
        corpus = in_memory(corpus[:: len(corpus) // size])
        aligned = jasr.Recognizer(stages[number][1]).align_corpus(corpus, trust_transcript=True)
        words = {
            key: np.reshape([word[1:3] for word in each.words], (-1, 2)) for key, each in aligned.items()
        }
        lone = [
            lone_word(said, words[said.id], rng)
            for said in corpus[::2]
            if name != "fsdd" and len(words[said.id])
        ]
        whole = [(said, words[said.id]) for said in corpus[::-1]]
        pairs = [*zip(lone[::2], whole), *zip(whole, lone[1::2]), *zip(whole[::6], whole[::-6])]
        made = lone + [joined(*pair, rng) for pair in pairs if lone]
        words |= {said.id: spans for said, spans in made}
        for condition in BURSTS + STEADY + OF_SENTENCES * (name != "fsdd"):
            chosen = corpus + [
                said for said, _ in (made if condition in BURSTS else lone * (condition in STEADY))
            ]
            spoilt, extents = spoilt_corpus(
                chosen, condition, all_noises if condition[:5] == "noise" else noises
            )
            for at in range(120 * (condition == "room:3")):
                spoilt.append(
                    jasr.Utterance(key := f"noise {at}", excerpt(rng, noises, 5 * RATE), sample_rate=RATE)
                )
                words[key], extents[key] = np.zeros((0, 2)), (0, 0)
            for (model, _), weight in (pair for pair in PAIRS.items() if pair[0][1] == number):
                cepstra = read_cepstra(
                    spoilt[:: 1 if model == number else 2], stages[model][0].front_end.analysis.uncut
                )
                weights = {
                    1: weight * (4 if condition == "plain" else 1),
                    -1: weight * (0.1 if "after" in condition else 0.2),
                }
                for said, frames, detector in zip(
                    cepstra.utterances, cepstra.frames, itertools.cycle(detectors[model])
                ):
                    found = examples(detector, frames, words[said.id], extents[said.id])
                    rows += [(cues, label, weights[label]) for cues, label in found]
    return map(np.array, zip(*rows))


def fitted(cues, labels, weights, regressions=4, steps=800):
    """Returns the biases, and the weights as `[cues, regressions, windows]`."""
    mean, deviation = cues.mean(0), cues.std(0)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.15, steps))

    def loss(params, scaled):
        against = jax.numpy.einsum("ncw,kcw->nk", scaled, params[1]) + params[0]
        errors = jax.nn.softplus(labels * jax.nn.logsumexp(-against, 1))
        return weights @ errors / weights.sum() + 1e-5 * (params[1] ** 2).sum()

    @jax.jit
    def step(params, state, scaled):
        updates, state = optimizer.update(jax.grad(loss)(params, scaled), state)
        return optax.apply_updates(params, updates), state

    params = np.full(regressions, 6.0), 0.3 * np.random.default_rng(0).normal(size=(regressions, *mean.shape))
    state, scaled = optimizer.init(params), jax.numpy.asarray((cues - mean) / deviation)
    for _ in range(steps):
        params, state = step(params, state, scaled)
    slopes = (np.float64(params[1]) / deviation).round(2)
    return (params[0] - (slopes * mean).sum((1, 2))).astype(float), slopes.swapaxes(0, 1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_synthetic_corpus(Path(folder), test_voices=())
        paths = [*map(Path, sys.argv[1:])], Path(os.environ["JASR_DATA"]), Path(folder, "train")
        biases, slopes = fitted(*labelled_cues(*paths))
    print(f"BIASES = {np.float64(biases).round(2).tolist()}\nWEIGHTS = {{")
    print(
        *(f'    "{name}": {rows},' for name, rows in zip(speech_cues.WEIGHTS, slopes.tolist())), "}", sep="\n"
    )
