import io
import os
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import av
import numpy as np
import pytest
import soundfile

from jasr.errors import InputError
from jasr.files.audio import commands, decoders
from jasr.files.audio import samples as audio
from jasr.files.audio.samples import SUFFIXES, channel_count, read_audio, sample_rate_of

# jasr's own warnings are checked in the log. One from PyAV, such as of an unused option, would reach every user.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error:::jasr.files.audio.decoders")
RATE = 16000


def sweep(rate=RATE, seconds=2):
    """No two stretches are alike, so a shift in time shows."""
    time = np.arange(seconds * rate) / rate
    return 0.3 * np.sin(2 * np.pi * (200 + 600 * time / seconds) * time) * np.sin(np.pi * time / seconds)


def written(samples, container, subtype=None, rate=RATE, **more):
    soundfile.write(file := io.BytesIO(), samples, rate, subtype, format=container, **more)
    return file.getvalue()


def encoded(container, codec, rate=48000, video=False, seconds=2, title="", **options):
    with av.open(file := io.BytesIO(), "w", container, options=options) as output:
        if title:
            output.metadata["title"] = title
        pictures = output.add_stream("mpeg4", rate=1, width=16, height=16) if video else None
        sound = output.add_stream(codec, rate=rate, layout="mono") if codec else None
        if codec == "wmav2":
            sound.codec_context.bit_rate = 128_000  # Its encoder has no default.
        if pictures:
            picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            output.mux([*pictures.encode(picture), *pictures.encode()])
        if sound:
            frame = av.AudioFrame.from_ndarray(np.float32(sweep(rate, seconds))[None], "flt", "mono")
            frame.sample_rate, frame.pts = rate, 0
            output.mux([*sound.encode(frame), *sound.encode()])
    return file.getvalue()


def assert_close(samples, expected):
    assert len(samples) == len(expected)
    assert np.std(samples / 32768 - expected) < 0.1 * np.std(expected)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.audio"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "name, container, codec, more",
    [
        ("a.m4a", "ipod", "aac", {}),
        ("a.m4a", "ipod", "alac", {}),
        ("a.webm", "webm", "libopus", {}),
        ("a.webm", "webm", "libopus", {"live": "1"}),
        ("a.mp4", "mp4", "aac", {"video": True}),
        ("a.mkv", "matroska", "pcm_u8", {"video": True}),
        ("a.mov", "mov", "pcm_s24le", {"video": True}),
        ("a.oga", "ogg", "flac", {}),
        ("a.wv", "wv", "wavpack", {}),
        ("a.avi", "avi", "pcm_s16le", {"video": True}),
        ("a.wav", "wav", "pcm_s64le", {}),
    ],
)
def test_what_phones_and_browsers_write(saved, caplog, name, container, codec, more):
    path = saved(encoded(container, codec, **more), name)
    assert path.suffix in SUFFIXES and (sample_rate_of(path), channel_count(path)) == (48000, 1)
    samples = read_audio(path, RATE)
    assert len(samples) < 2.03 * RATE and not caplog.messages
    assert_close(samples[: 2 * RATE], sweep())


@pytest.mark.parametrize(
    "container, codec",
    [
        ("adts", "aac"),
        ("mpegts", "aac"),
        ("flv", "aac"),
        ("asf", "wmav2"),
        ("mp2", "mp2"),
        ("mpeg", "mp2"),
        ("ac3", "ac3"),
    ],
)
def test_streams_that_do_not_state_their_padding(saved, caplog, container, codec):
    samples = read_audio(saved(encoded(container, codec)), RATE) / 32768
    assert len(samples) == pytest.approx(2 * RATE, rel=0.03) and not caplog.messages
    assert np.sum(samples**2) == pytest.approx(np.sum(sweep() ** 2), rel=0.1)


@pytest.mark.parametrize("rate, channels", [(RATE, 1), (48000, 2)])
@pytest.mark.parametrize(
    "kind", ["WAV", "AIFF", "FLAC", "MP3", "OGG VORBIS", "OGG OPUS", "NIST", "W64", "RF64", "AU", "CAF"]
)
def test_joined_streams_are_all_read(saved, caplog, kind, rate, channels):
    first = written(sweep(), *kind.split())
    path = saved(first + written(np.tile(-sweep(rate)[:, None], channels), *kind.split(), rate=rate) + first)
    assert (sample_rate_of(path), channel_count(path)) == (rate, channels)
    assert_close(read_audio(path, RATE), np.r_[sweep(), -sweep(), sweep()])
    assert_close(read_audio(path, RATE, 2.5, 3, channel=1), -sweep()[8000:16000])
    assert not caplog.messages


@pytest.mark.parametrize("container, codec", [("mp3", "libmp3lame"), ("webm", "libopus"), ("ipod", "alac")])
def test_joined_files_with_tags(saved, caplog, container, codec):
    content = encoded(container, codec) + (b"TAG".ljust(128, b"x") if container == "mp3" else b"")
    assert_close(read_audio(saved(content * 2), RATE), np.tile(sweep(), 2))
    assert not caplog.messages


@pytest.mark.parametrize("container, codec", [("matroska", "flac"), ("ipod", "alac")])
def test_tags_that_are_not_utf8(saved, caplog, container, codec):
    content = encoded(container, codec, title="QQQQ")
    assert b"QQQQ" in content
    assert_close(read_audio(saved(content.replace(b"QQQQ", "déjà".encode("cp1252"))), RATE), sweep())
    assert not caplog.messages


def test_an_mp3_with_no_length(saved, caplog):
    # A loud start makes a guess from the first frame's bit rate too short.
    sound = np.r_[np.random.default_rng(0).normal(0, 0.2, 44100), sweep(44100)]
    content = written(sound, "MP3", rate=44100, bitrate_mode="VARIABLE", compression_level=0.4)
    samples = read_audio(saved(content[content.index(b"\xff\xfb", 200) :]), 44100)
    # LAME's delay, which only the missing frame states.
    assert_close(samples[1105 + 44100 :][:88200], sweep(44100))
    assert not caplog.messages


@pytest.mark.parametrize("claimed", [0, 1000, 900000])
@pytest.mark.parametrize("container", ["WAV", "AIFF", "FLAC"])
def test_a_wrong_length_is_not_believed(saved, caplog, container, claimed):
    sound = np.int16(sweep() * 32768)
    content = bytearray(written(sound, container))
    if container == "FLAC":
        content[22:26] = claimed.to_bytes(4)
    else:
        name, order = (b"data", "little") if container == "WAV" else (b"SSND", "big")
        place = content.index(name) + 4
        content[4:8] = (place - 4 + claimed).to_bytes(4, order)
        content[place : place + 4] = claimed.to_bytes(4, order)
        if container == "AIFF":
            content[22:26] = (claimed // 2).to_bytes(4)
    np.testing.assert_array_equal(read_audio(saved(content), RATE), sound)
    np.testing.assert_array_equal(read_audio(saved(content), RATE, 1, 1.5), sound[16000:24000])
    assert claimed or not caplog.messages
    assert claimed < len(content) or "promises" in caplog.text


@pytest.mark.parametrize("size", [0, 0xFFFFFFFF])
def test_joined_wavs_from_a_pipe(saved, size):
    sound = np.int16(sweep() * 32768)
    content = written(sound, "WAV")
    content = content[:40] + size.to_bytes(4) + content[44:]
    np.testing.assert_array_equal(read_audio(saved(content * 2), RATE), np.tile(sound, 2))


def test_long_metadata_is_not_taken_for_sound(saved, caplog):
    content = written(sweep(), "WAV") + b"iXML" + (5001).to_bytes(4, "little") + b"x" * 5001 + bytes(3000)
    assert len(read_audio(saved(content), RATE)) == 2 * RATE and not caplog.messages


@pytest.mark.parametrize("kind", ["WAV GSM610", "AU G721_32", "MP3", "M4A"])
def test_segments_are_exact_and_cost_one_decoding(saved, monkeypatch, kind):
    path = saved(encoded("ipod", "aac", RATE) if kind == "M4A" else written(sweep(), *kind.split()))
    calls = []
    monkeypatch.setattr(audio, "decode", lambda *given: calls.append(1) or decoders.decode(*given))
    monkeypatch.setattr(decoders, "_IN_MEMORY_BYTES", 1000)
    with ThreadPoolExecutor(4) as pool:
        segments = list(pool.map(lambda n: read_audio(path, RATE, n / 8, (n + 1) / 8), range(16)))
    np.testing.assert_array_equal(np.concatenate(segments), read_audio(path, RATE)[: 2 * RATE])
    assert len(calls) == 1


def test_a_file_that_changes_is_decoded_again(saved):
    for sign in 1, -1:
        assert_close(read_audio(saved(written(sign * sweep(), "MP3")), RATE), sign * sweep())


def test_commands_and_pipes(saved, tmp_path, monkeypatch):
    path = saved(encoded("ipod", "aac"))
    monkeypatch.setattr(commands, "_allowed", True)
    np.testing.assert_array_equal(read_audio(f"cat '{path}'", RATE, 1, 2), read_audio(path, RATE, 1, 2))
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[path.read_bytes()], daemon=True).start()
    np.testing.assert_array_equal(read_audio(pipe, RATE), read_audio(path, RATE))


def long_file(kind):
    made = {"M4A": ("ipod", "aac"), "WEBM": ("webm", "libopus"), "AAC": ("adts", "aac")}.get(kind)
    if made:
        return encoded(
            *made, RATE, seconds=6, **({"movflags": "faststart+frag_keyframe"} if kind == "M4A" else {})
        )
    return written(sweep(seconds=6) + np.random.default_rng(0).normal(0, 0.01, 6 * RATE), *kind.split())


COMPRESSED = ["FLAC", "MP3", "OGG VORBIS", "OGG OPUS", "M4A", "WEBM", "AAC"]


@pytest.mark.parametrize(
    "kind, harm",
    [(kind, "cut") for kind in [*COMPRESSED, "AIFF", "AU", "W64", "RF64", "CAF", "NIST"]]
    + [(kind, harm) for kind in COMPRESSED for harm in ("hole", "zeros")],
)
def test_damage_is_never_silent(saved, caplog, kind, harm):
    content = long_file(kind)
    first, size = len(content) * 6 // 10, len(content) // 8
    rest = {"cut": b"", "hole": content[first + size :], "zeros": bytes(size) + content[first + size :]}[harm]
    try:
        read_audio(saved(content[:first] + rest), RATE)
    except InputError as error:
        assert "a.audio is damaged" in str(error)
    else:
        assert len(caplog.messages) == 1 and "a.audio" in caplog.text and "ecopy it" in caplog.text


def test_a_silent_video_and_an_unfinished_m4a_are_refused(saved):
    with pytest.raises(InputError, match="a.mp4 has no sound track"):
        read_audio(saved(encoded("mp4", None, video=True), "a.mp4"), RATE)
    with pytest.raises(InputError, match="a.m4a is damaged"):
        read_audio(saved(encoded("ipod", "aac")[:5000], "a.m4a"), RATE)


def test_a_list_of_other_files_is_not_followed(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(written(sweep(), "WAV"), "b.wav")
    with pytest.raises(InputError, match="not audio"):
        read_audio(saved(b"ffconcat version 1.0\nfile b.wav\n"), RATE)


def shortened(samples):
    """SPHERE with shorten's simplest coding: blocks of 256 first differences, in Rice codes (Robinson, 1994)."""

    def rice(value, bits):
        return "0" * (value >> bits) + "1" + format(value % 2**bits, f"0{bits}b") * bool(bits)

    # The type of sample, channels, block size, order of prediction, running means and skipped bytes.
    code = "".join(
        rice(field.bit_length(), 2) + rice(field, field.bit_length()) for field in (5, 1, 256, 0, 0, 0)
    )
    for block in np.diff(np.int64(samples), prepend=0).reshape(-1, 256).tolist():
        code += (
            rice(1, 2)
            + rice(9, 3)
            + "".join(rice(2 * step if step >= 0 else ~(2 * step), 10) for step in block)
        )
    code += rice(4, 2)
    code += "0" * (-len(code) % 32)
    header = f"NIST_1A\n   1024\nchannel_count -i 1\nsample_rate -i {RATE}\nsample_count -i {len(samples)}\n"
    header += "sample_n_bytes -i 2\nsample_byte_format -s2 01\n"
    header += "sample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
    return header.encode().ljust(1024) + b"ajkg\2" + int(code, 2).to_bytes(len(code) // 8)


def test_sphere_with_shorten(saved, caplog):
    path = saved(shortened(sound := np.int16(sweep() * 32768)), "a.sph")
    np.testing.assert_array_equal(read_audio(path, RATE), sound)
    np.testing.assert_array_equal(read_audio(path, RATE, 1, 1.5), sound[16000:24000])
    assert sample_rate_of(path) == RATE and not caplog.messages


@pytest.mark.parametrize(
    "kind",
    [f"WAV {coding}" for coding in ("PCM_U8", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")]
    + [
        "AIFF PCM_S8",
        "AIFF PCM_24",
        "AIFF FLOAT",
        "AU ULAW",
        "CAF PCM_24",
        "CAF ALAC_16",
        "W64 PCM_16",
        "RF64 PCM_16",
    ]
    + [
        "NIST PCM_24",
        "NIST ALAW",
        "WAVEX PCM_24",
        "FLAC PCM_24",
        "FLAC PCM_S8",
        "VOC PCM_16",
        "IRCAM FLOAT",
        "PAF PCM_16",
    ],
)
def test_samples_are_those_that_libsndfile_reads(saved, caplog, kind):
    path = saved(written(np.c_[sweep(), sweep()[::-1]], *kind.split()))
    expected = soundfile.read(path, dtype="float32")[0][:, 1] * 32768
    np.testing.assert_array_equal(read_audio(path, RATE, channel=1), expected)
    np.testing.assert_array_equal(read_audio(path, RATE, 0.7, 1.3, channel=1), expected[11200:20800])
    assert not caplog.messages


def test_headers_that_ffmpeg_alone_misreads(saved):
    sound = np.int16(sweep() * 32768)
    short = written(sound, "NIST").replace(b"sample_count -i 32000", b"sample_count -i 10000")
    wide = bytearray(written(sound, "WAVEX", "PCM_32"))
    wide[38] = 24  # The valid bits.
    for content in short, wide:
        np.testing.assert_array_equal(read_audio(saved(content), RATE), sound)
    with pytest.raises(InputError, match="G.721"):
        read_audio(saved(written(sound, "WAV", "G721_32")), RATE)
    with pytest.raises(InputError, match="a.audio"):
        read_audio(saved((plain := written(sound, "WAV"))[:22] + bytes(2) + plain[24:]), RATE)


def test_a_big_endian_wav(saved):
    sound = np.int16(sweep() * 32768)
    np.testing.assert_array_equal(read_audio(saved(written(sound, "WAV", endian="BIG")), RATE), sound)


@pytest.mark.parametrize("kind", ["wav", "rf64", "w64", "aiff", "au", "caf", "flac"])
def test_what_ffmpeg_writes_to_a_pipe(saved, caplog, kind):
    sound, chunks = np.int16(sweep() * 32768), []
    pipe = types.SimpleNamespace(write=lambda chunk: chunks.append(bytes(chunk)) or len(chunk))
    with av.open(
        pipe, "w", kind.replace("rf64", "wav"), options={"rf64": "always"} if kind == "rf64" else {}
    ) as output:
        track = output.add_stream(output.default_audio_codec, rate=RATE, layout="mono")
        frame = av.AudioFrame.from_ndarray(sound[None], "s16", "mono")
        frame.sample_rate = RATE
        output.mux([*track.encode(frame), *track.encode()])
    np.testing.assert_array_equal(read_audio(saved(b"".join(chunks)), RATE), sound)
    assert not caplog.messages


def test_segments_of_a_long_flac(saved, caplog):
    sound = np.random.default_rng(0).integers(-9000, 9000, 50 * RATE, np.int16)
    path = saved(content := written(sound, "FLAC"))
    for start, end in (0, 50), (49.5, 50), (0.256, 0.512), (31.3, 33.7):
        np.testing.assert_array_equal(
            read_audio(path, RATE, start, end), sound[round(start * RATE) : round(end * RATE)]
        )
    assert not caplog.messages
    holed = saved(content[:500_000] + content[600_000:], "holed.flac")
    np.testing.assert_array_equal(read_audio(holed, RATE)[30 * RATE :], sound[30 * RATE :])
    assert "damaged" in caplog.text


def video_with(container, codec, starts):
    """A picture from 0 s, and a quarter of a second of sound at each of the `starts`."""
    with av.open(file := io.BytesIO(), "w", container) as output:
        pictures = output.add_stream("mpeg4", rate=1, width=16, height=16)
        sound = output.add_stream(codec, rate=RATE, layout="mono")
        picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
        output.mux([*pictures.encode(picture), *pictures.encode()])
        for start in starts:
            frame = av.AudioFrame.from_ndarray(np.full((1, RATE // 4), 9000, np.int16), "s16", "mono")
            frame.sample_rate, frame.pts = RATE, round(start * RATE)
            output.mux(sound.encode(frame))
        output.mux(sound.encode())
    return file.getvalue()


@pytest.mark.parametrize(
    "container, codec, starts",
    [
        ("matroska", "flac", [2]),
        ("matroska", "pcm_s16le", [0.05]),
        ("matroska", "pcm_s16le", [700]),
        ("matroska", "pcm_s16le", [1, 3]),
        ("mp4", "alac", [2]),
        pytest.param("matroska", "pcm_s16le", 0.31 * np.arange(41), id="small gaps that add up"),
    ],
)
def test_times_are_on_the_clock_of_the_video(saved, container, codec, starts):
    (heard,) = np.nonzero(read_audio(saved(video_with(container, codec, starts)), RATE))
    assert len(heard) == len(starts) * RATE // 4
    np.testing.assert_allclose(heard[:: RATE // 4] / RATE, starts, atol=0.1 if len(starts) > 2 else 0.002)


# A pure tone shows Opus's inexact seeks only at a low bit rate.
@pytest.mark.parametrize(("codec", "options"), [("VORBIS", {}), ("OPUS", {"compression_level": 0.95})])
def test_segments_of_ogg_have_the_whole_files_samples(saved, codec, options):
    path = saved(written(sweep(seconds=6), "OGG", codec, **options))
    whole = read_audio(path, RATE)
    for first in range(RATE // 4, 6 * RATE, RATE // 4):
        segment = read_audio(path, RATE, first / RATE, first / RATE + 0.25)
        np.testing.assert_array_equal(segment, whole[first : first + RATE // 4])
