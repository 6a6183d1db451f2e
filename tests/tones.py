"""A tiny synthetic corpus whose phones are tones, and a config that trains on it in seconds."""

import numpy as np
import soundfile

import jasr

RATE = 8000
HERTZ = {"a": 400, "b": 900, "c": 1600, "d": 2600}
LEXICON = {"AB": "a b", "CAD": "c a d", "DB": "d b"}


def say(words, rng, pitch=1.0):
    parts = [np.zeros(600)]
    for word in words:
        for phone in LEXICON[word].split():
            parts.append(
                0.1 * np.sin(2 * np.pi * pitch * HERTZ[phone] / RATE * np.arange(rng.integers(400, 640)))
            )
        parts.append(np.zeros(600))
    samples = np.concatenate(parts)
    return samples + 3e-4 * rng.normal(size=len(samples))


def write_tones(folder, speakers, each, seed=0):
    """A folder per speaker, with a .lab beside each recording."""
    rng = np.random.default_rng(seed)
    for speaker in range(speakers):
        (folder / f"s{seed}{speaker}").mkdir(parents=True)
        pitch = rng.uniform(0.97, 1.03)
        for take in range(each):
            words, path = (
                rng.permutation(list(LEXICON))[: 2 + take % 2],
                folder / f"s{seed}{speaker}/u{seed}{speaker}{take}",
            )
            soundfile.write(path.with_suffix(".flac"), say(words, rng, pitch), RATE)
            path.with_suffix(".lab").write_text(" ".join(words) + "\n")


def write_corpus(folder):
    write_tones(folder / "train", 3, 4)
    write_tones(folder / "test", 2, 2, seed=1)
    (folder / "lexicon.txt").write_text("".join(f"{word} {phones}\n" for word, phones in LEXICON.items()))
    return folder


def tones_config(folder, **fields):
    config = jasr.get_config("custom")
    config.data.update(
        train=str(folder / "train"), test=str(folder / "test"), lexicon=str(folder / "lexicon.txt")
    )
    config.stages, config.hmm.states_per_phone, config.tuning.rounds = ("mono", "tri"), 2, 1
    config.features.update(cepstra=5, mel_bins=10)
    config.mono.update(iterations=5, realign=(1, 2, 3, 4), growth_iterations=2, components=2)
    for stage in ("tri", "splice", "lda_mllt", "normalized", "sat"):
        config[stage].update(iterations=3, realign=(), growth_iterations=2, components=2, tuning_frames=0)
    config.update_from_flattened_dict(fields)
    return config


def neural_config(folder, **fields):
    config = tones_config(folder, stages=("mono", "tri", "neural"))
    config.neural.update(layers=2, width=32, bottleneck=8, epochs=8, batch=4, chunk=32, learning_rate=0.03)
    config.neural.update(tolerance=1, speeds=(), tuning_frames=0, tree=dict(states=20, min_frames=10.0))
    config.neural.denominator.update(order=2, histories=10)
    config.update_from_flattened_dict(fields)
    return config
