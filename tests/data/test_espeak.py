import shutil
import sys

import espeakng_loader
import numpy as np
import pytest

from jasr.data.synthetic.espeak import Prompt, speak
from jasr.errors import InputError


def test_rate_sets_the_duration():
    slow, fast = speak([Prompt("en-us", "one two three", rate) for rate in (120, 240)], 16000)
    assert 1 < len(slow) / 16000 < 2 and 1.6 < len(slow) / len(fast) < 2.6


def test_mandarin_tones_are_spoken():
    def pitch_change(wave):
        frames = [f for f in np.lib.stride_tricks.sliding_window_view(wave, 640)[::320] if f.std() > 500]
        periods = [80 + np.correlate(f, f, "full")[639:][80:300].argmax() for f in frames]
        return periods[1] / periods[-2]

    rising, falling = speak([Prompt("cmn-latn-pinyin+m3", text, 150) for text in ("ma2", "ma4")], 16000)
    assert pitch_change(rising) > 1.08 and pitch_change(falling) < 0.95


def test_long_install_path(tmp_path, monkeypatch):
    prompts = [Prompt("en-us+f1", "seven")]
    expected = speak(prompts, 16000)
    data = tmp_path / ("é " * 60) / ("x" * 200) / "espeak-ng-data"
    shutil.copytree(espeakng_loader.get_data_path(), data)
    monkeypatch.setattr(espeakng_loader, "get_data_path", lambda: str(data))
    np.testing.assert_array_equal(speak(prompts, 16000), expected)


def test_unknown_voice():
    with pytest.raises(InputError, match="no voice nowhere"):
        speak([Prompt("nowhere", "one")], 16000)


def test_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "espeakng_loader", None)
    with pytest.raises(InputError, match=r'pip install "\.\[demo\]"'):
        speak([], 16000)
