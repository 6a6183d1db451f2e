import jax
import kaldi_native_fbank as knf
import numpy as np
import pytest

from jasr.features import CepstralOptions, fbank, mfcc
from jasr.files.audio.samples import read_audio

OPTIONS = CepstralOptions()
jitted = jax.jit(mfcc, static_argnums=1)


def signal(samples, seed=0):
    noise = np.random.default_rng(seed).normal(200, 300, samples)
    return (noise + 3000 * np.sin(np.arange(samples) ** 1.3 / 50)).astype(np.float32)


def kaldi_mfcc(samples, options):
    peer = knf.MfccOptions()
    frame, mel = peer.frame_opts, peer.mel_opts
    frame.samp_freq, frame.dither, frame.window_type = options.sample_rate, 0, "hamming"
    frame.frame_length_ms, frame.frame_shift_ms = options.frame_ms, options.shift_ms
    frame.preemph_coeff = options.preemphasis
    mel.num_bins, mel.low_freq, mel.high_freq = options.mel_bins, options.low_hz, options.high_hz
    peer.num_ceps, peer.cepstral_lifter = options.cepstra, options.lifter
    peer.use_energy, peer.energy_floor = options.use_energy, options.energy_floor
    computer = knf.OnlineMfcc(peer)
    computer.accept_waveform(options.sample_rate, samples.tolist())
    computer.input_finished()
    return np.array([computer.get_frame(index) for index in range(computer.num_frames_ready)])


@pytest.mark.parametrize(
    "options",
    [
        OPTIONS,
        CepstralOptions(8000, energy_floor=0.0),
        CepstralOptions(8000, use_energy=False, low_hz=100.0, high_hz=-200.0, lifter=0.0),
        CepstralOptions(22050, 20.0, 12.5, preemphasis=0.0, mel_bins=40, cepstra=40, high_hz=7000.0),
    ],
)
def test_matches_kaldi_on_sound_and_digital_silence(options):
    samples = np.concatenate([signal(4000), np.zeros(1000, np.float32)])
    np.testing.assert_allclose(jitted(samples, options), kaldi_mfcc(samples, options), atol=2e-3)


@pytest.mark.parametrize(("rate", "bins"), [(16000, 80), (8000, 23)])
def test_filter_banks_match_kaldi(rate, bins):
    peer, samples = knf.FbankOptions(), np.concatenate([signal(4000), np.zeros(1000, np.float32)])
    frame, peer.mel_opts.num_bins = peer.frame_opts, bins
    frame.samp_freq, frame.dither, frame.window_type = rate, 0, "hamming"
    (computer := knf.OnlineFbank(peer)).accept_waveform(rate, samples.tolist())
    computer.input_finished()
    expected = [*map(computer.get_frame, range(computer.num_frames_ready))]
    np.testing.assert_allclose(fbank(samples, CepstralOptions(rate, mel_bins=bins)), expected, atol=2e-3)


@pytest.mark.real_data
@pytest.mark.parametrize(("corpus", "rate"), [("an4", 16000), ("fsdd", 8000)])
def test_matches_kaldi_on_speech(real_data, corpus, rate):
    samples = read_audio(min((real_data / corpus).rglob("*.flac")), rate)
    options = CepstralOptions(rate)
    np.testing.assert_allclose(jitted(samples, options), kaldi_mfcc(samples, options), atol=2e-3)


def test_a_frame_depends_only_on_its_own_samples():
    samples = signal(2000)
    batch = np.stack([samples, np.concatenate([signal(320, 1) * 9, samples[:-320]])])
    plain, moved = jax.jit(jax.vmap(lambda signal: mfcc(signal, OPTIONS)))(batch)
    np.testing.assert_allclose(moved[2:], plain[:-2], atol=1e-4)


def test_nan_padding_changes_neither_values_nor_gradient():
    samples = np.concatenate([np.zeros(500, np.float32), signal(500)])
    padded = np.concatenate([samples, np.full(1000, np.nan, np.float32)])
    count = OPTIONS.frame_count(1000)
    np.testing.assert_allclose(jitted(padded, OPTIONS)[:count], jitted(samples, OPTIONS), atol=1e-4)
    assert np.isnan(jitted(padded, OPTIONS)[count:]).all()
    gradient = jax.jit(jax.grad(lambda signal: mfcc(signal, OPTIONS)[:count].sum()))
    assert np.isfinite(gradient(padded)).all()
    np.testing.assert_allclose(gradient(padded)[:1000], gradient(samples), atol=1e-4)


def test_short_integer_and_batched_input():
    assert jitted(np.zeros(399), OPTIONS).shape == (0, 13)
    loud = np.resize(np.int16([32767, -32768]), 400)
    np.testing.assert_allclose(jitted(loud, OPTIONS)[0, 0], np.log(400 * 32767.5**2), rtol=1e-6)
    with pytest.raises(ValueError, match="vmap"):
        mfcc(np.zeros((2, 800)), OPTIONS)
