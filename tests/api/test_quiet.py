"""Quiet around and within the speech changes neither its words nor, but for a shift, their times."""

import numpy as np
import pytest
import soundfile

import jasr
from jasr.data.quiet import QuietCutter


@pytest.fixture(scope="module")
def model(trained):
    return jasr.load(trained)


@pytest.fixture(scope="module")
def said(small_corpus):
    return jasr.read_corpus(small_corpus / "test")[2:4]


def planted(rng, *seconds, floor=10.0):
    """Stretches of quiet and of loud noise in turn, at 1,000 samples a second."""
    levels = [(floor, 3000.0)[number % 2] for number in range(len(seconds))]
    return np.concatenate(
        [level * rng.normal(size=round(1000 * span)) for level, span in zip(levels, seconds)]
    )


@pytest.mark.parametrize("floor", [0.0, 10.0])
def test_a_pause_is_left_on_each_side_of_planted_sound(floor):
    samples, cutter = (
        planted(np.random.default_rng(0), 5, 1, 30, 0.5, 0.4, 1, 2, floor=floor),
        QuietCutter(0.3),
    )
    kept = np.r_[470:630, 3570:3820]
    np.testing.assert_array_equal(cutter("u", samples, 1000, 10), samples.reshape(-1, 10)[kept].ravel())
    np.testing.assert_array_equal(cutter.timelines["u"].frames, kept)


def test_usual_pauses_and_sound_that_barely_stands_out_are_left_alone():
    rng = np.random.default_rng(0)
    for samples in (planted(rng, 0.7, 1, 1.0, 1, 0.7), planted(rng, 5, 1, 5, floor=1000.0), np.ones(5)):
        assert QuietCutter(0.3)("u", samples, 1000, 10) is samples


@pytest.mark.parametrize("level", [0.0, 1e-4])
def test_words_times_and_features_hold_under_half_a_minute_of_quiet(model, said, level):
    (first, rate), (second, _) = (soundfile.read(utterance.audio) for utterance in said)
    words, noise = said[0].words + said[1].words, np.random.default_rng(0).normal

    def recording(seconds):
        gap = round(seconds * rate)
        samples = np.concatenate([np.zeros(gap), first, np.zeros(gap), second, np.zeros(gap)])
        return jasr.Utterance("u", samples + level * noise(size=len(samples)), words, sample_rate=rate)

    plain, padded = recording(0), recording(30)
    assert model.transcribe(padded) == " ".join(words)
    before, after = (model.align(utterance, words) for utterance in (plain, padded))
    shifts = np.repeat([30, 60], [len(utterance.words) for utterance in said])[:, None]
    expected = np.array([word[1:3] for word in before.words]) + shifts
    for spans in (after.words, model.decode_corpus([padded])["u"][0].words):
        np.testing.assert_allclose([word[1:3] for word in spans], expected, atol=0.06)
    assert after.status == "ok" and after.duration == pytest.approx(90 + (len(first) + len(second)) / rate)
    frames = model.features(padded)
    path = jasr.hmm.viterbi(model.transcript_graph(words), model.scores(frames))
    phones = model.model.tree.phones[model.transcript_graph(words).emissions[path.states]]
    assert len(frames) * 0.01 == pytest.approx(after.duration, abs=0.03)
    assert np.flatnonzero(phones)[0] * 0.01 == pytest.approx(after.words[0].start, abs=0.02)
