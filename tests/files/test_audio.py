from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

from jasr.errors import InputError
from jasr.files import audio
from jasr.files.audio import read_audio, sample_rate_of

RAMP = np.arange(-8000, 8000, dtype=np.int16)


@pytest.fixture
def ramp(tmp_path):
    soundfile.write(tmp_path / "ramp.wav", RAMP, 16000)
    return tmp_path / "ramp.wav"


@pytest.mark.parametrize(
    "container, subtype",
    [("WAV", "PCM_16"), ("WAV", "PCM_24"), ("WAV", "FLOAT"), ("FLAC", "PCM_16"), ("NIST", "PCM_16")],
)
def test_every_format_is_on_the_16_bit_scale(tmp_path, container, subtype):
    path = tmp_path / "a é.audio"
    soundfile.write(path, RAMP / 32768, 16000, subtype, format=container)
    samples = read_audio(path, 16000)
    assert samples.dtype == np.float32
    np.testing.assert_array_equal(samples, RAMP)


def test_long_stereo_is_averaged(tmp_path):
    left = np.tile(RAMP, 20)
    soundfile.write(tmp_path / "a.wav", np.stack([left, 3 * left], axis=1), 16000)
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav", 16000), 2 * left)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_resampling_keeps_a_tone(tmp_path, rate):
    def tone(rate):
        return np.sin(2 * np.pi * 440 * np.arange(rate) / rate)

    soundfile.write(tmp_path / "a.wav", tone(rate) / 2, rate)
    assert sample_rate_of(tmp_path / "a.wav") == rate
    samples = read_audio(tmp_path / "a.wav", 16000)
    np.testing.assert_allclose(samples[500:-500], 16384 * tone(16000)[500:-500], atol=10)


def test_spans(ramp):
    np.testing.assert_array_equal(read_audio(ramp, 16000, 0.25, 0.5), RAMP[4000:8000])
    np.testing.assert_array_equal(read_audio(ramp, 16000, 0.75), RAMP[12000:])
    np.testing.assert_array_equal(read_audio(ramp, 16000, 0.75, 1.2), RAMP[12000:])


@pytest.mark.parametrize("start, end", [(1.0, None), (-0.1, 0.5), (0.5, 0.5), (0.0, 900.0), (np.nan, None)])
def test_span_outside_the_file(ramp, start, end):
    with pytest.raises(InputError, match="ramp.wav lasts 1.00 s"):
        read_audio(ramp, 16000, start, end)


def test_narrow_band_warns_once_across_threads(ramp, caplog, monkeypatch):
    monkeypatch.setattr(audio, "_warned", set())
    with ThreadPoolExecutor(4) as pool:
        lengths = list(pool.map(lambda rate: len(read_audio(ramp, rate)), [8000, 16000, 32000] * 4))
    assert lengths == [8000, 16000, 32000] * 4
    assert len(caplog.messages) == 1 and "no sound above 8000 Hz" in caplog.text


@pytest.mark.parametrize(
    "name, message",
    [
        ("missing.wav", "No such file"),
        ("folder", "directory"),
        ("text.wav", "not audio"),
        ("cut.flac", "damaged"),
        ("bare.raw", "no header"),
        ("empty.wav", "no samples"),
        ("nan.wav", "NaN"),
    ],
)
def test_bad_audio_is_named(tmp_path, name, message):
    (tmp_path / "folder").mkdir()
    (tmp_path / "text.wav").write_text("not a sound")
    (tmp_path / "bare.raw").write_bytes(RAMP.tobytes())
    soundfile.write(tmp_path / "cut.flac", np.random.default_rng(0).permutation(RAMP), 16000)
    (tmp_path / "cut.flac").write_bytes((tmp_path / "cut.flac").read_bytes()[:15000])
    soundfile.write(tmp_path / "empty.wav", RAMP[:0], 16000)
    soundfile.write(tmp_path / "nan.wav", [0.0, np.nan], 16000, "FLOAT")
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_audio(tmp_path / name, 16000)
