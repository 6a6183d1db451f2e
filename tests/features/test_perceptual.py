import numpy as np
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

from jasr.features import CepstralOptions, plp
from jasr.features.options import mel_centres
from jasr.features.spectrum import mel_spectrum


def test_plp_equals_a_float64_toeplitz_solve_and_fft_cepstrum():
    options = CepstralOptions(use_energy=False, lifter=0)
    samples = scipy.signal.lfilter([1], [1, -1.6, 0.9], 300 * np.random.default_rng(0).normal(size=2000))
    squared = (2 * np.pi * mel_centres(options)) ** 2
    # Hermansky's eq. 4, in radians per second.
    loudness = (squared + 56.8e6) * squared**2 / ((squared + 6.3e6) ** 2 * (squared + 0.38e9))
    for power, cepstrum in zip(mel_spectrum(samples, options).power, plp(samples, options), strict=True):
        lags = np.fft.irfft(np.pad(np.cbrt(np.float64(power) * loudness), 1, "edge"))[:13]
        predictor = scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])
        spectrum = (lags[0] - predictor @ lags[1:]) / abs(np.fft.rfft(np.r_[1, -predictor], 4096)) ** 2
        assert_allclose(cepstrum, np.fft.irfft(np.log(spectrum))[:13], atol=3e-3)


def test_plp_is_finite_on_digital_silence_and_a_pure_tone():
    for samples in (np.zeros(1000), 30_000 * np.sin(np.arange(1000))):
        assert np.isfinite(plp(samples, CepstralOptions())).all()
