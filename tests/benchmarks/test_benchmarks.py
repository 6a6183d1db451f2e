import json

import numpy as np
import pytest

import jasr
from jasr import benchmarks
from jasr.benchmarks import accelerator
from jasr.benchmarks.measurement import Bench, Measured, Row, matmul, measure


def test_work_is_measured_in_another_process_which_returns_its_answer():
    measured, product = measure(matmul, 3, 4, 5)
    np.testing.assert_allclose(product, matmul(3, 4, 5)(), rtol=1e-6)
    assert measured.compile_seconds is not None


def test_answers_that_disagree_fail_the_run_but_are_recorded(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(
        benchmarks.BENCHMARKS,
        "scoring",
        lambda _: [Row("sums", Measured(2.0), "peer", Measured(6.0), "off", False)],
    )
    with pytest.raises(jasr.InputError, match="disagree on: sums"):
        benchmarks.run_benchmarks(["scoring"], tmp_path)
    assert "3×" in capsys.readouterr().out
    assert json.loads((tmp_path / "benchmarks.json").read_text())["rows"][0]["speed_up"] == 3


def test_a_missing_corpus_or_a_failing_command_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("JASR_DATA", str(tmp_path))
    with pytest.raises(jasr.InputError, match="mfcc did not finish"):
        benchmarks.run_benchmarks(["mfcc"], tmp_path)
    assert "git clone" in json.loads((tmp_path / "benchmarks.json").read_text())["skipped"]["mfcc"]
    with pytest.raises(jasr.InputError, match="jasr fly failed: .*no verb"):
        Bench(tmp_path).command("fly")
    with pytest.raises(jasr.InputError, match="no benchmark fly"):
        benchmarks.run_benchmarks(["fly"], tmp_path)


def test_the_gap_between_devices_sees_small_errors_nan_and_other_infinities():
    reference = [np.float32([1000, -np.inf, 0]), np.int32([3, 4])]
    assert accelerator.gap(reference, reference) == 0
    assert accelerator.gap([np.float32([1001, -np.inf, 0]), reference[1]], reference) == pytest.approx(1e-3)
    assert accelerator.gap([reference[0], np.int32([3, 5])], reference) == 0.25
    for wrong in ([np.nan, -np.inf, 0], [1000, 0, 0], [1000, np.inf, 0]):
        assert accelerator.gap([np.float32(wrong), reference[1]], reference) == np.inf
