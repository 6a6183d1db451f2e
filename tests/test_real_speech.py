"""The bundled recipes on real speech. Bounds leave room for another machine's rounding."""

import json

import pytest

pytestmark = pytest.mark.real_data


@pytest.mark.parametrize(
    ("config", "tokens", "bounds"),
    [
        ("an4", 773, {"tri": 10.0, "sat": 5.5}),
        ("speechocean762", None, {"tri": 55.0, "sat": 46.0}),
        ("fsdd", 300, {"tri": 3.0}),
    ],
)
def test_word_error_rates(real_data, run_jasr, tmp_path, config, tokens, bounds):
    if not (real_data / config).is_dir():
        pytest.skip(f"needs {config} under JASR_DATA")
    run_jasr("train", f"--config={config}", f"--workdir={tmp_path}")
    rows = {row["system"]: row for row in json.loads((tmp_path / "results.json").read_text())["results"]}
    for system, bound in bounds.items():
        assert rows[system]["rate"] <= bound
        assert tokens in (None, rows[system]["tokens"])
