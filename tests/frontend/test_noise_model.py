"""Against planted noise and speech."""

import numpy as np

from jasr.frontend.noise_model import like_the_noise

SECONDS = 0.01


def planted(noise_frames=400):
    """A noise of one spectrum, and then speech of several. The last 100 frames of each are in doubt."""
    rng = np.random.default_rng(0)
    phones = 2 * rng.normal(size=(30, 13)).repeat(10, 0)
    cepstra = np.vstack([3 + 0.3 * rng.normal(size=(noise_frames, 13)), phones + rng.normal(size=(300, 13))])
    times = np.arange(len(cepstra)) - noise_frames
    return cepstra, times, times < -100, (times >= 0) & (times < 200)


def test_the_rest_of_a_noise_is_marked_and_no_speech_is():
    cepstra, times, noise, speech = planted()
    marked = like_the_noise(cepstra, noise, speech, SECONDS)
    assert marked[times < -15].all() and not marked[times >= 0].any()


def test_softer_speech_is_kept():
    cepstra, times, noise, speech = planted()
    cepstra[times >= 200, 0] -= 10
    assert not like_the_noise(cepstra, noise, speech, SECONDS)[times >= 0].any()


def test_speech_is_kept_though_some_like_it_was_taken_for_noise():
    cepstra, times, noise, speech = planted()
    marked = like_the_noise(cepstra, noise | (times >= 270), speech, SECONDS)
    assert not marked[(times >= 0) & (times < 260)].any()


def test_too_little_noise_or_speech_marks_nothing():
    cepstra, _, noise, speech = planted(noise_frames=200)
    assert not like_the_noise(cepstra, noise, speech, SECONDS).any()
    cepstra, _, noise, speech = planted()
    assert not like_the_noise(cepstra, noise, ~np.ones_like(speech), SECONDS).any()
