"""Ways to spoil tidy speech at 16 kHz. All the sounds are synthetic, but for the recorded `noises` given."""

import zlib

import numpy as np
from scipy import signal

import jasr

RATE = 16_000


def times(seconds):
    return np.arange(round(seconds * RATE)) / RATE


def at_peak(samples, decibels):
    return samples * 10 ** (decibels / 20) / abs(samples).max()


def room_tone(speech, length):
    """The quietest 200 ms, looped. A lone word that was trimmed has no such stretch, and gets faint hiss."""
    if len(speech) < 14_000:
        return np.random.default_rng(0).normal(size=length) * speech.std() / 100
    blocks = speech[: len(speech) // 3200 * 3200].reshape(-1, 3200)
    return np.resize(blocks[blocks.var(1).argmin()], length)


def clap(rng, noises=()):
    t = times(0.25)
    return np.clip(0.5 * rng.normal(size=len(t)) * np.exp(-t / 0.05), -1, 1)


def knock(rng, noises=()):
    """One to three blows on a body with four resonances."""
    t, hertz = times(0.25), np.sort(rng.uniform(90, 1200, 4))[:, None]
    modes = np.sin(2 * np.pi * hertz * t + rng.uniform(0, 6, (4, 1))) * np.exp(
        -t / rng.uniform(0.015, 0.06, (4, 1))
    )
    blow = 1 / np.arange(1, 5) @ modes + 0.5 * rng.normal(size=len(t)) * np.exp(-t / 0.004)
    return at_peak(np.tile(blow, rng.integers(1, 4)), -1)


def cough(rng, noises=()):
    """One or two bursts of breath through four formants, with a voiced end."""
    t = times(rng.uniform(0.25, 0.45))
    pulses = np.diff(np.floor(t * rng.uniform(150, 300)), prepend=0) * (t > 0.6 * t[-1])
    source, formants = rng.normal(size=len(t)) + 3 * pulses, {450: 1, 1500: 0.7, 2600: 0.4, 4000: 0.2}
    sound = sum(
        gain * signal.lfilter(*signal.iirpeak(hertz * rng.uniform(0.8, 1.2), 3, RATE), source)
        for hertz, gain in formants.items()
    )
    return at_peak(np.tile(sound * np.minimum(t / 0.01, 1) * np.exp(-t / 0.12), rng.integers(1, 3)), -1)


def event(rng, noises):
    """A beep, a thud, a rustle, or the loudest moment in 5 s of a recorded noise."""
    t, kind = times(rng.uniform(0.15, 0.9)), rng.integers(6)
    if kind == 0:
        return (
            0.9
            * np.sin(2 * np.pi * rng.uniform(300, 3000) * t)
            * np.minimum(np.minimum(t, t[::-1]) / 0.01, 1)
        )
    if kind < 3:
        band = (20, rng.uniform(150, 1500)) if kind == 1 else np.sort(rng.uniform(300, 7000, 2)) + (0, 300)
        sound = signal.lfilter(*signal.butter(2, band, "band", fs=RATE), rng.normal(size=len(t)))
    else:
        noise = excerpt(rng, noises, 5 * RATE)
        sound = np.roll(noise, 400 - abs(noise).argmax())[: len(t)]
    fades = np.minimum(t / rng.uniform(0.002, 0.05), 1) * np.minimum(t[::-1] / 0.02, 1)
    return at_peak(sound * fades * np.exp(-t / rng.uniform(0.05, 0.5)), -1)


def music(rng, notes=20):
    """Plucked major chords, four to a second."""
    t, roots = times(0.25), 220 * 2 ** (rng.choice([0, 2, 4, 5, 7, 9, 11, 12], notes) / 12)
    partials = [(harmonic * step, 1 / harmonic) for harmonic in range(1, 7) for step in (1, 1.25, 1.5)]
    chords = sum(gain * np.sin(2 * np.pi * ratio * np.outer(roots, t)) for ratio, gain in partials)
    return (chords * np.exp(-4 * t)).ravel()


def excerpt(rng, noises, length):
    noise = noises[rng.integers(len(noises))]
    return np.resize(np.roll(noise, rng.integers(len(noise))), length)


BURSTS = {"clap": clap, "knock": knock, "cough": cough, "event": event}


def spoilt(speech, condition, rng, noises=()):
    """Returns the sound before the speech, the speech, and the sound after it.

    A `condition` is a kind and a number, such as `knock:24` for speech that peaks 24 dB under full scale, `hiss:20`
    for a signal-to-noise ratio of 20 dB, and `zeros:30` for 30 s on each side.
    """
    kind, _, amount = condition.partition(":")
    amount, speech, nothing = float(amount or 0), speech - speech.mean(), np.zeros(0)

    def as_loud(sound):
        return sound * speech.std() / sound.std()

    def over(sound):
        return nothing, speech + as_loud(np.resize(sound, len(speech))) / 10 ** (amount / 20), nothing

    match kind:
        case "plain":
            return nothing, speech, nothing
        case "clap" | "knock" | "cough" | "event":
            speech, gap = at_peak(speech, -amount), 0 if kind == "clap" else round(rng.uniform(0, 0.6) * RATE)
            burst = np.pad(BURSTS[kind](rng, noises), gap)
            return (burst + room_tone(speech, len(burst)), speech, nothing)[:: rng.choice([1, -1])]
        case "zeros":
            return 0 * times(amount), speech, 0 * times(amount)
        case "room":
            return (tone := room_tone(speech, round(amount * RATE))), speech, tone
        case "after_music":
            return as_loud(music(rng, round(4 * amount))), speech, nothing
        case "after_noise":
            return as_loud(excerpt(rng, noises, round(amount * RATE))), speech, nothing
        case "hiss":
            return over(rng.normal(size=len(speech)))
        case "noise":
            return over(excerpt(rng, noises, len(speech)))
        case "music":
            return over(music(rng))
        case "echo":
            t = times(seconds := rng.uniform(0.3, 1))
            response = rng.normal(size=len(t)) * 10 ** (-3 * t / seconds)
            response[0] += np.linalg.norm(response) * 10 ** (rng.uniform(-6, 6) / 20)
            return nothing, as_loud(signal.fftconvolve(speech, response)[: len(speech)]), nothing
        case "telephone":
            speech = signal.lfilter(*signal.butter(4, (300, 3400), "band", fs=RATE), speech)
            return over(rng.normal(size=len(speech)))
        case "gate":
            loud = signal.fftconvolve(speech**2, np.ones(800) / 800, "same") > speech.var() / 10 ** (
                amount / 10
            )
            return nothing, speech * (signal.fftconvolve(loud, np.ones(801), "same") > 0.5), nothing
        case "clipped":
            return nothing, at_peak(speech, amount).clip(-1, 1), nothing
    raise ValueError(condition)


def spoilt_corpus(corpus, condition, noises=()):
    """Spoils each utterance, and makes it a speaker of its own. Also returns each one's extent of speech."""
    utterances, extents = [], {}
    for said in corpus:
        rng = np.random.default_rng(zlib.crc32(said.id.encode()))
        parts = spoilt(said.samples(RATE) / 32768, condition, rng, noises)
        samples = np.concatenate(parts, dtype=np.float32)
        utterances.append(
            jasr.Utterance(said.id, samples / max(1, abs(samples).max()), said.words, sample_rate=RATE)
        )
        extents[said.id] = np.cumsum([*map(len, parts[:2])]) / RATE
    return utterances, extents


def two_talkers(corpus, decibels):
    """Joins each utterance of the first half to one of the second. In turn, the first or the second is softer."""
    pairs = []
    for number, both in enumerate(zip(corpus[: len(corpus) // 2], corpus[len(corpus) // 2 :])):
        parts = [(samples := said.samples(RATE)) - samples.mean() for said in both]
        gains = np.roll([1, 10 ** (-decibels / 20)], number)
        samples = np.concatenate([part / part.std() * gain for part, gain in zip(parts, gains)])
        words = both[0].words + both[1].words
        pairs.append(jasr.Utterance(f"{both[0].id}+", at_peak(samples, -1), words, sample_rate=RATE))
    return pairs


def in_memory(corpus):
    return [
        jasr.Utterance(said.id, said.samples(RATE) / 32768, said.words, sample_rate=RATE) for said in corpus
    ]


def read_noises(folder, without=()):
    files = [path for path in sorted(folder.glob("*.flac")) if path.stem not in without]
    return [jasr.Utterance(path.stem, path).samples(RATE) / 32768 for path in files]
