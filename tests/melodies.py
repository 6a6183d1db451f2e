"""Synthetic speech of any length, whose letters are tones and whose words have known times."""

import numpy as np

RATE = 8000
HERTZ = dict(zip("ажинсто", (300, 2900, 700, 1100, 3400, 1600, 2200)))


def random_words(count, rng):
    """No letter follows itself, even across words, since two such tones would have no boundary."""
    steps = np.cumsum(rng.integers(1, len(HERTZ), 5 * count)) % len(HERTZ)
    letters = iter(np.array(list(HERTZ))[steps])
    return ["".join(next(letters) for _ in range(length)) for length in rng.integers(2, 6, count)]


def melody(words, rng, pauses=None, hertz=HERTZ):
    """The samples, and each word's start and end. `pauses` gives the seconds after some words, by index."""
    parts, times = [np.zeros(RATE // 4)], []
    for index, word in enumerate(words):
        start = sum(map(len, parts))
        for letter in word:
            parts.append(0.1 * np.sin(2 * np.pi * hertz[letter] / RATE * np.arange(rng.integers(450, 1100))))
        times.append((start / RATE, sum(map(len, parts)) / RATE))
        pause = rng.uniform(0.2, 0.5) if rng.random() < 0.2 or index == len(words) - 1 else 0
        parts.append(np.zeros(round(RATE * (pauses or {}).get(index, pause))))
    samples = np.concatenate(parts)
    return samples + 1e-3 * rng.normal(size=len(samples)), np.array(times)
