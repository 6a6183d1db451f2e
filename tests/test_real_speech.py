"""The bundled recipes on real speech.

A bound is the most errors that were measured, plus the widest spread from rounding at any stage of that corpus.
The runs had 512-bit vectors, `--xla_cpu_max_isa=AVX2` and, for AN4, two devices:

    an4              tri 65, 65, 65     sat 45, 41, 47
    speechocean762   tri 4217, 4210     sat 3645, 3703
    fsdd             tri 1, 1           (no spread, so two words are allowed)
"""

import itertools

import numpy as np
import pytest

import jasr
from jasr.data.corpora.layouts import read_corpus
from jasr.runs.workdir import read_transcripts
from jasr.scoring.error_rate import count_errors
from tests.untidy.measure import corpus_in, misplaced, word_times

pytestmark = pytest.mark.real_data


@pytest.mark.parametrize(
    ("config", "test_set", "bounds"),
    [
        ("an4", "etc/an4_test", {"tri": 65 + 6, "sat": 47 + 6}),
        pytest.param("speechocean762", "test", {"tri": 4217 + 58, "sat": 3703 + 58}, marks=pytest.mark.long),
        ("fsdd", "test", {"tri": 1 + 2}),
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
            ).errors
            <= bound
        )


@pytest.fixture(scope="module")
def model(real_data):
    return jasr.train("an4", until="tri")


@pytest.fixture(scope="module")
def test(real_data):
    return jasr.read_corpus(real_data / "an4/etc/an4_test")


def errors_in(model, utterances):
    return jasr.error_rate({said.id: said.words for said in utterances}, model.transcribe_corpus(utterances))


@pytest.mark.parametrize(
    ("condition", "points"), [("knock:24", 2), ("cough:24", 2), ("after_music:5", 2), ("clap:24", 2)]
)
def test_a_loud_sound_beside_real_speech_costs_little(model, test, condition, points):
    plain, spoilt = corpus_in("plain", test), corpus_in(condition, test)
    assert errors_in(model, spoilt[0]).rate <= errors_in(model, plain[0]).rate + points
    times = word_times(model, *spoilt)
    assert (times[:, 1] > times[:, 0]).all() and misplaced(times, word_times(model, *plain)) <= 0.02 * len(
        times
    )


def test_a_much_softer_second_talker_costs_little(model, test):
    level, soft = (errors_in(model, corpus_in(f"talkers:{drop}", test)[0]) for drop in (0, 30))
    assert soft.rate <= level.rate + 2


def test_less_hiss_is_never_worse(model, test):
    errors = [errors_in(model, corpus_in(f"hiss:{level}", test)[0]) for level in (40, 30, 20, 10, 5)]
    assert all(softer.paired_interval(louder)[0] <= 0 for softer, louder in itertools.combinations(errors, 2))


def test_a_soft_talker_keeps_every_word_in_place(model, test):
    level, soft = (word_times(model, *corpus_in(f"talkers:{decibels}", test)) for decibels in (0, 30))
    assert (soft[:, 1] > soft[:, 0]).all() and misplaced(soft, level) <= 0.02 * len(soft)


def test_quiet_and_noise_around_real_speech(real_data, model, test):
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
