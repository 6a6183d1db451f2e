"""Quiet and noise around and within the speech change neither its words nor, but for a shift, their times."""

import dataclasses

import numpy as np
import pytest
import soundfile

import jasr
from jasr.data.feature_set import Activity, FeatureSet
from jasr.data.quiet import without_long_silence
from jasr.decoding.noise import without_noise
from jasr.frontend.detector import SpeechDetector
from jasr.frontend.front_end import activity_of
from jasr.frontend.levels import turn_gains
from jasr.frontend.transforms import TwoMeans
from tests.untidy.measure import corpus_in, misplaced, word_times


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


def test_digital_silence_is_cut_to_a_pause_on_each_side_of_planted_sound():
    samples = planted(np.random.default_rng(0), 5, 1, 30, 0.5, 0.4, 1, 2, floor=0.0)
    kept, (left, timeline) = np.r_[470:610, 3590:3820], without_long_silence(samples, 1000, 10, 0.3)
    np.testing.assert_array_equal(left, samples.reshape(-1, 10)[kept].ravel())
    np.testing.assert_array_equal(timeline.frames, kept)


@pytest.mark.parametrize("floor", [1.0, 10.0, 1000.0])
def test_no_sound_is_cut_for_being_faint(floor):
    samples = planted(np.random.default_rng(0), 5, 1, 30, 0.5, 2, floor=floor)
    assert without_long_silence(samples, 1000, 10, 0.3)[0] is samples


def test_usual_pauses_of_digital_silence_are_left_alone():
    for samples in (planted(np.random.default_rng(0), 0.7, 1, 1.0, 1, 0.7, floor=0.0), np.ones(5)):
        assert without_long_silence(samples, 1000, 10, 0.3)[0] is samples


@pytest.mark.parametrize("lacking", [{}, {"speech": None, "silence": None}], ids=["trained", "guessing"])
def test_a_loop_of_room_tone_is_not_searched(model, said, lacking):
    (looped,), _ = corpus_in("room:20", said[:1])
    detector = model.model.front_end.find(SpeechDetector)
    front_end = model.model.front_end.replacing(detector, dataclasses.replace(detector, **lacking))
    (activity,) = activity_of(front_end, jasr.frontend.read_cepstra([looped], front_end.analysis.uncut))
    words = model.align(said[0], said[0].words).words
    speech = slice(2000 + round(100 * words[0].start), 2000 + round(100 * words[-1].end))
    assert activity.searched[speech].all() and activity.searched.mean() < 0.15


@pytest.mark.parametrize(
    "condition", ["knock:24", "cough:24", "clap:30", "after_music:5", "room:10", "talkers:30"]
)
def test_no_word_is_lost_or_moved_by_the_sound_beside_it(model, small_corpus, condition):
    corpus = jasr.read_corpus(small_corpus / "test")[::2]
    plain, spoilt = (
        corpus_in(each, corpus) for each in ("talkers:0" if "talkers" in condition else "plain", condition)
    )
    heard = model.transcribe_corpus(spoilt[0])
    errors = jasr.error_rate({utterance.id: utterance.words for utterance in plain[0]}, heard)
    assert errors.deletions == errors.substitutions == 0
    times = word_times(model, *spoilt)
    assert (times[:, 1] > times[:, 0]).all() and misplaced(times, word_times(model, *plain)) <= len(
        times
    ) / 50


def test_a_result_does_not_depend_on_the_rest_of_the_batch(model, said):
    (knocked, _), (music, _) = corpus_in("knock:24", said[:1]), corpus_in("after_music:5", said[1:])
    (alone,), (among,) = (model.decode_corpus(each)[said[0].id] for each in (knocked, music + knocked))
    assert alone.text == among.text != ""
    np.testing.assert_allclose(*([word[1:] for word in each.words] for each in (alone, among)), atol=1e-3)


def test_features_do_not_depend_on_the_gain(model, said):
    def features(gain):
        samples = (
            said[0].samples(16000) + np.random.default_rng(0).normal(0, 50, len(said[0].samples(16000)))
        ) / 32768
        quiet = jasr.Utterance("u", gain * samples, sample_rate=16000)
        return model.model.features(
            jasr.frontend.read_cepstra([quiet], model.model.front_end.analysis)
        ).frames[0]

    np.testing.assert_allclose(features(0.03), features(1), atol=0.02)


def test_the_second_search_loses_the_knock_and_keeps_every_spoken_frame(model, small_corpus):
    knocked, _ = corpus_in("knock:24", jasr.read_corpus(small_corpus / "test")[::2])
    cepstra, timelines = jasr.frontend.read_cepstra(knocked, model.model.front_end.analysis.uncut), {}
    cepstra = dataclasses.replace(cepstra, activity=activity_of(model.model.front_end, cepstra))
    without_noise(model.model, cepstra, "word", timelines)
    assert timelines
    for said in (said for said in knocked if said.id in timelines):
        for word in model.align(said, said.words).words:
            assert np.isin(
                range(round(100 * word.start), round(100 * word.end)), timelines[said.id].frames
            ).all()


@pytest.mark.parametrize("drop", [0, 0.8, 2, 3])
def test_each_turn_is_brought_to_the_usual_level(drop):
    turn = np.r_[np.full(40, -2.0), np.tile(np.sin(np.arange(25) / 25 * 2 * np.pi), 8), np.full(40, -2.0)]
    drops = np.repeat([0, drop, 0, drop, 0], len(turn))
    levels, everywhere = np.tile(turn, 5) - drops, np.ones(len(drops), bool)
    gains = turn_gains(levels, Activity(everywhere, 9.0 * everywhere), 1.0, 0.01)
    if drop < 1:
        assert gains is None
    else:
        np.testing.assert_allclose(gains[np.tile(turn, 5) > -2], drops[np.tile(turn, 5) > -2], atol=0.1)


def test_two_means_are_those_of_the_counted_frames():
    rng, counted = np.random.default_rng(0), np.arange(300) < 200
    frames, transform = (
        rng.normal(size=(300, 3)).astype(np.float32),
        TwoMeans(np.float32([[-1] * 3, [1] * 3])),
    )
    frames[~counted] += 50
    speech = FeatureSet([jasr.Utterance("u", "")], [frames], activity=[Activity(counted)])
    np.testing.assert_allclose(
        transform.apply(speech).frames[0][counted], transform(frames[counted]), atol=1e-5
    )


def padded_corpus(folder):
    noise = np.random.default_rng(0).normal

    def padded(number, said):
        samples, rate = soundfile.read(said.audio)
        samples = np.pad(samples, (number % 3 * rate, 3 * rate))
        samples += number % 2 * 1e-4 * noise(size=len(samples))
        return jasr.Utterance(said.id, samples, said.words, said.speaker, sample_rate=rate)

    return [padded(*pair) for pair in enumerate(jasr.read_corpus(folder))]


@pytest.mark.slow
def test_training_on_padded_audio_is_as_good(model, small_config, small_corpus):
    test = jasr.read_corpus(small_corpus / "test")
    padded = jasr.train(small_config(), padded_corpus(small_corpus / "train"))
    references = {utterance.id: utterance.words for utterance in test}
    plain, errors = (jasr.error_rate(references, each.transcribe_corpus(test)) for each in (model, padded))
    assert padded.model.front_end.analysis.pause == 0.3 and errors.errors <= plain.errors + 2


def test_quiet_in_features_from_a_file_does_no_harm(model, said, tmp_path):
    samples, rate = soundfile.read(said[0].audio)
    padded = jasr.Utterance("u", np.pad(samples, 10 * rate), sample_rate=rate)
    np.save(
        tmp_path / "u.npy",
        jasr.frontend.read_cepstra([padded], model.model.front_end.analysis.uncut).frames[0],
    )
    (heard,) = model.decode_corpus([jasr.Utterance("u", tmp_path / "u.npy")])["u"]
    assert heard.text.split() == list(said[0].words)
    assert heard.words[0].start == pytest.approx(
        10 + model.align(said[0], said[0].words).words[0].start, abs=0.06
    )


def test_noise_has_no_words_or_only_doubtful_ones(model, said):
    rng, times = np.random.default_rng(0), np.arange(48_000) / 16_000
    rumble = np.convolve(rng.normal(size=len(times)), np.hanning(9), "same")
    gusts = 1.1 + np.sin(2 * np.pi * 3 * times)
    sounds = {"rumble": rumble, "gusts": rumble * gusts, "hiss": rng.normal(size=len(times)) * gusts}
    noises = [jasr.Utterance(name, 0.02 * sound, sample_rate=16_000) for name, sound in sounds.items()]
    with pytest.warns(UserWarning, match="--keep_noise"):
        assert not any(model.transcribe_corpus(noises).values())
    assert not any(ranked[0].words for ranked in model.decode_corpus(noises).values() if ranked)
    inserted, true = (
        [
            word.confidence
            for (best,) in model.decode_corpus(corpus, keep_noise=True).values()
            for word in best.words
        ]
        for corpus in (noises, said)
    )
    assert max(inserted) < 0.2 and min(true) > 0.5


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
    decoded = model.decode_corpus([padded])["u"][0].words
    for spans in (after.words, decoded):
        np.testing.assert_allclose([word[1:3] for word in spans], expected, atol=0.06)
    assert after.status == "ok" and after.duration == pytest.approx(90 + (len(first) + len(second)) / rate)
    frames = model.features(padded)
    path = jasr.hmm.viterbi(model.transcript_graph(words), model.scores(frames))
    phones = model.model.tree.phones[model.transcript_graph(words).emissions[path.states]]
    assert len(frames) * 0.01 == pytest.approx(after.duration, abs=0.03)
    assert np.flatnonzero(phones)[0] * 0.01 == pytest.approx(decoded[0].start, abs=0.02)
