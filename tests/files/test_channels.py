import numpy as np
import pytest
import soundfile

from jasr.files.audio import read_audio


def voice(seed):
    """Syllables of noise, with pauses."""
    rng = np.random.default_rng(seed)
    levels = np.outer(rng.choice([0, 0.05, 0.1], 20), np.hanning(3200)).ravel()
    return rng.normal(size=len(levels)) * (levels + 1e-4)


ONE, OTHER = voice(0), voice(1)
QUIET = np.zeros(len(ONE))


@pytest.mark.parametrize(
    "channels, problem",
    [
        ((ONE, OTHER), "different speech"),
        ((ONE, QUIET, 0.1 * OTHER), "different speech"),
        ((np.r_[ONE, 0.1 * OTHER], np.r_[0.1 * ONE, OTHER]), "different speech"),
        ((np.r_[np.tile(ONE, 10), QUIET], np.r_[np.tile(QUIET, 10), OTHER]), "different speech"),
        ((ONE, -ONE), "cancel"),
        ((ONE, -0.7 * ONE), "cancel"),
    ],
)
def test_a_harmful_average_warns(tmp_path, recwarn, channels, problem):
    soundfile.write(path := tmp_path / "call.wav", np.stack(channels, axis=1), 16000)
    read_audio(path, 16000, channel=0)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"call.wav .*{problem}.*--channel"):
        samples = read_audio(path, 16000)
    np.testing.assert_allclose(samples, 32768 * np.mean(channels, axis=0), atol=1.01)


@pytest.mark.parametrize(
    "right",
    [
        ONE,
        0.1 * ONE,
        np.roll(ONE, 80) + 0.4 * np.roll(ONE, 700),
        QUIET,
        np.random.default_rng(2).normal(0, 0.01, len(ONE)),
    ],
    ids=["same", "panned", "far", "dead", "hiss"],
)
def test_one_source_does_not_warn(tmp_path, caplog, right):
    soundfile.write(tmp_path / "a.wav", np.stack([ONE, right], axis=1), 16000)
    read_audio(tmp_path / "a.wav", 16000)
    assert not caplog.messages
