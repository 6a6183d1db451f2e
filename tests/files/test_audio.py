import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import soxr

from jasr.data.silence import with_background
from jasr.errors import InputError
from jasr.features import CepstralOptions, mfcc
from jasr.files.audio import samples as audio
from jasr.files.audio.samples import Waveform, read_audio, sample_rate_of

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
        ("nothing.wav", "is empty"),
        ("short.sph", "sph2pipe"),
        ("days.wav", "over 6 hours"),
    ],
)
def test_bad_audio_is_named(tmp_path, name, message):
    (tmp_path / "folder").mkdir()
    (tmp_path / "nothing.wav").touch()
    (tmp_path / "short.sph").write_text(
        "NIST_1A\n   1024\nsample_coding -s27 ulaw,embedded-shorten-v2.00\nend_head\n"
    )
    soundfile.write(tmp_path / "days.wav", np.tile(RAMP, 2), 1)
    (tmp_path / "text.wav").write_text("not a sound")
    (tmp_path / "bare.raw").write_bytes(RAMP.tobytes())
    soundfile.write(tmp_path / "cut.flac", np.random.default_rng(0).permutation(RAMP), 16000)
    (tmp_path / "cut.flac").write_bytes((tmp_path / "cut.flac").read_bytes()[:1500])
    soundfile.write(tmp_path / "empty.wav", RAMP[:0], 16000)
    soundfile.write(tmp_path / "nan.wav", [0.0, np.nan], 16000, "FLOAT")
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_audio(tmp_path / name, 16000)


@pytest.mark.parametrize(
    "name, subtype, rate, tolerance",
    [
        ("a.WAV", "PCM_24", 16000, 0.001),
        ("a.wav", "FLOAT", 16000, 0.001),
        ("a.flac", "PCM_16", 16000, 0.001),
        ("a.sph", "PCM_16", 16000, 0.001),
        ("a.wav", "ULAW", 16000, 0.1),
        ("a.sph", "ULAW", 16000, 0.1),
        ("a.wav", "PCM_16", 44100, 0.1),
        ("a.ogg", "VORBIS", 16000, 0.3),
        ("a.mp3", "MPEG_LAYER_III", 16000, 0.3),
    ],
)
def test_formats_give_matching_features(tmp_path, name, subtype, rate, tolerance):
    """Relative to how much the cepstra vary over the recording."""
    rng, time = np.random.default_rng(0), np.arange(16000) / 16000
    sound = 0.1 * np.sin(2 * np.pi * (300 + 1500 * time) * time) + 0.01 * rng.normal(size=16000)
    sound = np.round(sound * (1.2 + np.sin(20 * time)) * 32768)
    container = "NIST" if name == "a.sph" else None
    soundfile.write(
        tmp_path / name, soxr.resample(sound / 32768, 16000, rate), rate, subtype, format=container
    )
    options = CepstralOptions(high_hz=7000)
    cepstra, expected = mfcc(read_audio(tmp_path / name, 16000), options), mfcc(np.float32(sound), options)
    assert (
        cepstra.shape == expected.shape
        and np.abs(cepstra - expected).mean() < tolerance * expected.std(0).mean()
    )


@pytest.mark.parametrize("size", [0xFFFFFFFF, 0x7FFFF000, None])
def test_streamed_sizes_and_trailing_chunks(ramp, caplog, size):
    raw = ramp.read_bytes()
    if size:
        raw = b"RIFF" + struct.pack("<I", size) + raw[8:40] + struct.pack("<I", size) + raw[44:]
    else:
        raw = b"RIFF" + struct.pack("<I", len(raw) + 16) + raw[8:] + b"LIST\x10\0\0\0INFOISFT\4\0\0\0abc\0"
    ramp.write_bytes(raw)
    np.testing.assert_array_equal(read_audio(ramp, 16000), RAMP)
    assert not caplog.messages


def speech_like(scale=1.0):
    """A syllable in each of four seconds, with faint pauses."""
    levels = np.tile(np.r_[0.1 * np.hanning(4000), np.zeros(12000)], 4) + 1e-4
    return scale * levels * np.random.default_rng(0).normal(size=len(levels))


def with_samples(sound, places, value):
    sound = sound.copy()
    sound[places] = value
    return sound


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rate", [16000, 8000])
@pytest.mark.parametrize(
    "sound",
    [
        *(with_samples(speech_like(), 20000, value) for value in (1e300, 3e38, -1e29, 1e9, 1e4, -1e3)),
        with_samples(speech_like(), slice(20000, 20500), 1e6),
        with_samples(speech_like(), slice(None, None, 16000), 1e5),
        with_samples(speech_like(32768), 20000, 1e9),
        np.stack([speech_like(), with_samples(speech_like(), 20000, 1e29)], axis=1),
        speech_like(1e15),
    ],
)
def test_absurd_samples_are_refused_in_files_and_arrays(tmp_path, sound, rate):
    soundfile.write(tmp_path / "odd.wav", sound, 16000, "DOUBLE")
    for source in tmp_path / "odd.wav", Waveform(sound, 16000, "odd.wav"):
        with pytest.raises(InputError, match="odd.wav holds samples that are .* absurdly large. Export"):
            read_audio(source, rate)


@pytest.mark.parametrize(
    "sound",
    [
        *(speech_like(scale) for scale in (10, 100, 2**15, 2**23, 2**31)),
        pytest.param(with_samples(speech_like(0.01), 20000, 15), id="a click over faint speech"),
        pytest.param(with_samples(speech_like(50).round(), 20000, 32767), id="the same, on the 16-bit scale"),
        pytest.param(np.pad(speech_like(2**15)[1500:2500], 100_000), id="one short sound among zeros"),
        pytest.param(speech_like(0.1) * (1 + 3000 * np.exp(-np.arange(64000) / 1000)), id="a bang"),
    ],
)
def test_loud_floats_are_read_as_they_are(tmp_path, sound):
    soundfile.write(tmp_path / "loud.wav", sound, 16000, "FLOAT")
    samples = read_audio(tmp_path / "loud.wav", 16000)
    np.testing.assert_array_equal(samples, np.float32(sound) * 32768)
    assert np.isfinite(mfcc(samples, CepstralOptions())).all()


def test_an_absurd_sample_spoils_only_its_own_segment_and_channel(tmp_path):
    sound = np.float32(speech_like())
    soundfile.write(path := tmp_path / "a.wav", np.c_[sound, with_samples(sound, 100, 1e29)], 16000, "FLOAT")
    np.testing.assert_array_equal(read_audio(path, 16000, start=1), sound[16000:] * 32768)
    np.testing.assert_array_equal(read_audio(path, 16000, channel=0), sound * 32768)


def test_a_truncated_wav_warns(ramp, caplog):
    ramp.write_bytes(ramp.read_bytes()[:10044])
    assert len(read_audio(ramp, 16000)) == 5000 and "10000 of the 32000 bytes" in caplog.text


def test_a_channel_can_be_chosen(tmp_path, ramp):
    soundfile.write(tmp_path / "a.wav", np.stack([RAMP, -RAMP], axis=1), 16000)
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav", 16000, channel=1), -RAMP)
    np.testing.assert_array_equal(read_audio(ramp, 16000, channel=1), RAMP)
    with pytest.raises(InputError, match="no channel 2. Choose one from 0 to 1"):
        read_audio(tmp_path / "a.wav", 16000, channel=2)


def test_digital_silence_takes_on_the_recordings_background():
    sound = np.float32(np.random.default_rng(0).normal(size=16000) * np.repeat([10, 3000, 10, 3000], 4000))
    filled = with_background(np.pad(sound, 8000), 16000)
    np.testing.assert_array_equal(filled[8000:-8000], sound)
    assert 8 < filled[:8000].std() < 11 and with_background(sound, 16000) is sound


@pytest.mark.parametrize("words", [2, 200])
def test_a_gated_recording_gets_faint_noise_in_its_pauses_and_not_its_consonants(words):
    # A consonant, a vowel and a gated pause. One long hiss does not make a background for minutes of speech.
    levels = np.tile(np.repeat([300, 3000, 0], [1600, 4800, 3200]), words)
    if words > 2:
        levels[:4800] = 300
    sound = np.float32(np.random.default_rng(0).normal(size=len(levels)) * levels)
    filled = with_background(sound, 16000)
    np.testing.assert_array_equal(filled[levels > 0], sound[levels > 0])
    assert 5 < filled[levels == 0].std() < 20
