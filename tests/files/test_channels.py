import numpy as np
import pytest
import soundfile

from jasr.files.audio.samples import Waveform, read_audio


def voice(seed):
    """Syllables of noise, with pauses."""
    rng = np.random.default_rng(seed)
    levels = np.outer(rng.choice([0, 0.05, 0.1], 20), np.hanning(3200)).ravel()
    return rng.normal(size=len(levels)) * (levels + 1e-4)


ONE, OTHER = voice(0), voice(1)
QUIET = np.zeros(len(ONE))
HISS = np.random.default_rng(2).normal(0, 0.01, len(ONE))
HUM = 0.2 * np.sin(2 * np.pi * 50 / 16000 * np.arange(len(ONE)))


@pytest.mark.parametrize(
    "channels",
    [
        (ONE, OTHER),
        (ONE, QUIET, 0.1 * OTHER),
        (np.r_[ONE, 0.1 * OTHER], np.r_[0.1 * ONE, OTHER]),
        (np.r_[np.tile(ONE, 10), QUIET], np.r_[np.tile(QUIET, 10), OTHER]),
    ],
)
def test_an_average_of_different_speech_warns(tmp_path, recwarn, channels):
    soundfile.write(path := tmp_path / "call.wav", np.stack(channels, axis=1), 16000)
    read_audio(path, 16000, channel=0)
    assert not recwarn
    with pytest.warns(UserWarning, match="call.wav .*different speech.*--channel"):
        samples = read_audio(path, 16000)
    np.testing.assert_allclose(samples, 32768 * np.mean(channels, axis=0), atol=1.01)


def read(channels, rate=16000, *span):
    return read_audio(Waveform(np.stack(channels, axis=1), rate, "call"), 16000, *span) / 32768


@pytest.mark.parametrize(
    "channels",
    [
        pytest.param((ONE, ONE), id="same"),
        pytest.param((ONE, 0.1 * ONE), id="panned"),
        pytest.param((ONE, np.roll(ONE, 80) + 0.4 * np.roll(ONE, 700)), id="far"),
        pytest.param((ONE, QUIET), id="dead"),
        pytest.param((QUIET, QUIET), id="silent"),
        pytest.param((ONE, HISS), id="hiss"),
        pytest.param((HISS, HISS[::-1]), id="only hiss"),
        pytest.param((HUM, 0.5 * HUM), id="steady"),
        pytest.param((ONE, -0.1 * ONE), id="inverted crosstalk"),
        pytest.param((ONE + HUM, ONE - HUM), id="hum that cancels"),
        pytest.param((ONE + 5 * HISS, ONE - 5 * HISS), id="hiss that cancels"),
    ],
)
def test_one_source_is_averaged_exactly_and_does_not_warn(caplog, channels):
    np.testing.assert_array_equal(read(channels), np.float32(channels).mean(0))
    assert not caplog.messages


@pytest.mark.parametrize(
    "channels, expected",
    [
        pytest.param((ONE, -ONE), ONE, id="inverted"),
        pytest.param((ONE, -0.5 * ONE), ONE, id="partly"),
        pytest.param((ONE + HISS, HISS[::-1] - ONE), ONE + HISS, id="in hiss"),
        pytest.param((ONE + HUM, HUM - ONE), ONE + HUM, id="under shared hum"),
        pytest.param((ONE + HISS, -ONE), -ONE, id="the cleaner"),
        pytest.param((ONE, -ONE, 0.5 * ONE), 0.75 * ONE, id="one of three"),
        pytest.param((QUIET, ONE, -ONE), ONE / 2, id="beside a dead one"),
        pytest.param((HUM, -HUM), HUM, id="steady"),
        pytest.param((HISS[:500], -HISS[:500]), HISS[:500], id="short"),
    ],
)
def test_a_channel_that_cancels_another_is_left_out(caplog, channels, expected):
    np.testing.assert_allclose(read(channels), expected, atol=1e-7)
    assert not caplog.messages


@pytest.mark.parametrize("span", [(), (1.0, 2.5), (3.0, 19.0)])
def test_segments_and_other_rates_of_a_cancelling_file_equal_its_first_channel(tmp_path, span):
    long = np.tile(ONE, 14)
    soundfile.write(path := tmp_path / "a.wav", np.stack([long, -long], axis=1), 44100)
    np.testing.assert_array_equal(read_audio(path, 16000, *span), read_audio(path, 16000, *span, channel=0))


@pytest.mark.parametrize("start", [0, 0.5])
def test_only_the_stretch_that_cancels_is_read_from_one_channel(start):
    before = np.tile(OTHER, 5)
    samples = read((np.r_[before, ONE, OTHER], np.r_[before / 2, -ONE, OTHER / 2]), 16000, start)
    samples = np.pad(samples, (round(16000 * start), 0))
    np.testing.assert_allclose(samples[16000 : len(before) - 24000], 0.75 * before[16000:-24000], atol=1e-7)
    assert np.std(samples[len(before) : -len(OTHER)] - ONE) < 0.05 * ONE.std()
    np.testing.assert_allclose(samples[-40000:], 0.75 * OTHER[-40000:], atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*different speech")
def test_a_talker_whom_only_the_cancelling_channel_holds_is_kept():
    first, second = read((np.r_[ONE, QUIET], np.r_[-ONE, 0.3 * OTHER])).reshape(2, -1)
    assert np.corrcoef(first, ONE)[0, 1] > 0.99 and np.corrcoef(second, OTHER)[0, 1] > 0.99
    np.testing.assert_allclose(read((ONE, -ONE, OTHER)), (ONE + OTHER) / 2, atol=1e-7)
