"""The bundled recipes on real speech. Bounds leave room for another machine's rounding."""

import numpy as np
import pytest

import jasr
from jasr.data.corpora.layouts import read_corpus
from jasr.runs.workdir import read_transcripts
from jasr.scoring.error_rate import count_errors

pytestmark = pytest.mark.real_data


@pytest.mark.parametrize(
    ("config", "test_set", "bounds"),
    [
        ("an4", "etc/an4_test", {"tri": 10.0, "sat": 7.5}),
        ("speechocean762", "test", {"tri": 55.0, "sat": 48.5}),
        ("fsdd", "test", {"tri": 3.0}),
    ],
)
def test_word_error_rates(real_data, run_jasr, tmp_path, config, test_set, bounds):
    if not (real_data / config).is_dir():
        pytest.skip(f"needs {config} under JASR_DATA")
    run_jasr(
        "train", f"--config={config}", f"--workdir={tmp_path}", f"--until={[*bounds][-1]}", "--noevaluate"
    )
    data, hypotheses = real_data / config / test_set, tmp_path / "decoded.txt"
    for stage, bound in bounds.items():
        run_jasr("decode", f"--model={tmp_path / stage}", f"--data={data}", f"--output={hypotheses}")
        assert (
            count_errors(
                {said.id: said.words for said in read_corpus(data)}, read_transcripts(hypotheses)
            ).rate
            <= bound
        )


def test_quiet_and_noise_around_real_speech(real_data):
    model, test = jasr.train("an4", until="tri"), jasr.read_corpus(real_data / "an4/etc/an4_test")

    def errors(surround):
        signals = {said.id: surround(said.samples(16_000) / 32768) for said in test}
        heard = model.transcribe_corpus(
            [jasr.Utterance(*pair, sample_rate=16_000) for pair in signals.items()]
        )
        return jasr.error_rate({said.id: said.words for said in test}, heard).rate

    def in_room_tone(samples):
        tone = np.resize(np.r_[samples[:3200], samples[3199::-1]], 160_000)
        return np.r_[tone, samples, tone]

    assert max(errors(in_room_tone), errors(lambda samples: np.pad(samples, 160_000))) <= errors(np.copy) + 1
    clips = [jasr.Utterance(path.stem, path, end=5.0) for path in (real_data / "noise").glob("*.flac")]
    assert len(clips) == 14 and sum(map(bool, model.transcribe_corpus(clips).values())) <= 2
