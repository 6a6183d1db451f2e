"""TensorBoard's event files say what metrics.jsonl and results.json say, and --profile leaves a trace."""

import collections
import gzip
import json
import struct
import sys

import pytest

import jasr
from jasr.runs import curves, sweep_trials
from jasr.runs.workdir import Workdir
from tests.tones import tones_config


def masked_crc(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    crc ^= 0xFFFFFFFF
    return ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32


def read_run(folder):
    """Each curve's points, and the settings."""
    from tensorboardX.proto import event_pb2, plugin_hparams_pb2

    (path,) = folder.iterdir()
    data, points, settings = path.read_bytes(), collections.defaultdict(list), {}
    while data:
        size, size_crc = struct.unpack("<QI", data[:12])
        record, (crc,) = data[12 : 12 + size], struct.unpack_from("<I", data, 12 + size)
        assert (size_crc, crc) == (masked_crc(data[:8]), masked_crc(record))
        event, data = event_pb2.Event.FromString(record), data[16 + size :]
        for value in event.summary.value:
            if value.metadata.plugin_data.plugin_name == "hparams":
                content = plugin_hparams_pb2.HParamsPluginData.FromString(value.metadata.plugin_data.content)
                for name, cell in content.session_start_info.hparams.items():
                    settings[name] = getattr(cell, cell.WhichOneof("kind"))
            else:
                assert event.step == len(points[value.tag])
                points[value.tag].append(value.simple_value)
    return points, settings


def test_a_runs_curves_are_its_metrics(tones_workdir):
    lines = list(map(json.loads, (tones_workdir / "metrics.jsonl").read_text().splitlines()))
    for stage in ("mono", "tri"):
        expected = [line["log_likelihood"] for line in lines if line["system"] == stage and "gain" in line]
        points, _ = read_run(tones_workdir / "tensorboard" / stage)
        assert len(expected) > 2 and points["log_likelihood"] == pytest.approx(expected)


def test_a_stage_that_is_trained_again_replaces_its_curves(tmp_path):
    for rate in (1.0, 2.0):
        Workdir(tmp_path).record("tri", set="held_out", unit="word", rate=rate, interval=[0, 3])
    assert read_run(tmp_path / "tensorboard/tri") == ({"held_out/word/rate": [2.0]}, {})


def test_without_the_writer_nothing_is_written_or_said(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "tensorboardX", None)
    monkeypatch.setattr(curves, "_writer", curves._writer.__wrapped__)
    Workdir(tmp_path).record("tri", gain=1.0)
    curves.write_trial(tmp_path, 0, {"seed": 1}, {"rate": 1.0})
    assert [path.name for path in tmp_path.iterdir()] == ["metrics.jsonl"] and not caplog.text


def test_the_demo_has_a_small_sweep():
    assert len(sweep_trials(jasr.get_config("demo"))) == 2


@pytest.mark.slow
def test_a_sweep_shows_its_trials_and_saves_a_profile(tones, run_jasr, tmp_path):
    (tmp_path / "config.json").write_text(tones_config(tones, stages=("mono",)).to_json())
    axes = ["--config.sweep.mono.realign=(1,2,3,4)", "--config.sweep.tuning.penalty=0,5000"]
    run_jasr(
        "sweep", f"--config={tmp_path / 'config.json'}", *axes, f"--workdir={tmp_path / 'w'}", "--profile"
    )
    runs = map(read_run, tmp_path.glob("w/tensorboard/trial*"))
    shown = {
        (cells["mono.realign"], cells["tuning.penalty"]): points["held_out/word/rate"]
        for points, cells in runs
    }
    rows = json.loads((tmp_path / "w/results.json").read_text())["results"]
    assert rows[0]["rate"] < rows[1]["rate"] and shown == {
        ("[1, 2, 3, 4]", row["fields"]["tuning.penalty"]): [pytest.approx(row["rate"], abs=0.01)]
        for row in rows
    }
    (trace,) = tmp_path.glob("w/tensorboard/plugins/profile/*/*.trace.json.gz")
    assert b"PjitFunction" in gzip.decompress(trace.read_bytes())
