"""The bundled recipes on real speech. Bounds leave room for another machine's rounding."""

import pytest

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
