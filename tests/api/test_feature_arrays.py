"""Training and recognition on arrays of features, which are never taken for audio."""

import dataclasses

import numpy as np
import pytest

import jasr
from jasr.frontend import read_cepstra
from tests.tones import LEXICON, RATE, tones_config


def as_features(folder, recognizer, unit=1.0):
    cepstra = read_cepstra(jasr.read_corpus(folder), recognizer.model.front_end.analysis)
    return [
        dataclasses.replace(said, audio=unit * frames)
        for said, frames in zip(cepstra.utterances, cepstra.frames)
    ]


def test_a_model_of_audio_takes_its_cepstra_and_refuses_what_could_be_either(tones, tones_workdir):
    recognizer = jasr.load(tones_workdir)
    said = as_features(tones / "test", recognizer)[0]
    assert recognizer.transcribe(said.audio.samples).split() == list(said.words)
    assert len(recognizer.features(dataclasses.replace(said, start=0.05, end=0.3))) == 25
    with pytest.raises(jasr.InputError, match="8 features a frame.*If it is audio, give its sample_rate"):
        recognizer.transcribe(np.ones((4000, 8), np.float32))
    with pytest.raises(jasr.InputError, match="channels or features"):
        recognizer.transcribe(recognizer.features(said) / 100, sample_rate=RATE)


@pytest.mark.slow
@pytest.mark.parametrize("stages", [("mono", "tri"), ("mono", "subwords")])
def test_features_may_be_modelled_just_as_they_are(stages, tones, tones_workdir, tmp_path):
    train, test = (as_features(tones / name, jasr.load(tones_workdir), 1e-5) for name in ("train", "test"))
    fields = {"features.deltas": False, "features.normalize": "none", "subwords.size": 6, "data.test": ""}
    jasr.train(tones_config(tones, stages=stages, **fields), train, lexicon=LEXICON, workdir=tmp_path)
    recognizer, frames = jasr.load(tmp_path), test[0].audio.samples
    np.testing.assert_array_equal(recognizer.features(frames), frames)
    assert recognizer.transcribe_corpus(test) == {said.id: " ".join(said.words) for said in test}
    assert [span.label for span in recognizer.align(frames, test[0].words).words] == list(test[0].words)
    with pytest.raises(jasr.InputError, match="is audio, and the model's features"):
        recognizer.transcribe(np.zeros(4000) + 0.1, sample_rate=RATE)
