"""Jobs as a scheduler starts and stops them, on this machine's loopback."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest

from jasr.runtime import hosts
from tests.tones import tones_config

# Its steps hold collectives, and give each host another value. With STALL, it stops in the fourth.
PLUGIN = """
import ctypes, os, pathlib
import jax, numpy as np
import jasr
from jasr.runtime import hosts, journal, remember

journal.QUIET_SECONDS = 0

@jasr.register("steps")
class Steps(jasr.Stage):
    shares_hosts = True

    def __call__(self, model, data):
        def step():
            if number == 3 and "STALL" in os.environ and hosts.is_first():
                pathlib.Path(os.environ["STALL"]).touch()
                # Like a long kernel, a lock that is taken twice gives Python no chance to run a handler.
                lock = ctypes.create_string_buffer(64)
                for _ in range(2):
                    ctypes.CDLL(None).pthread_mutex_lock(lock)
            return "STALL" in os.environ, hosts.total(np.float32(number)) + hosts.index()

        for number in range(5):
            is_old, value = remember(step)
            self.record(old=hosts.gather(is_old), values=hosts.gather(value))
        self.record(gpus=jax.config.values["jax_cuda_visible_devices"])
        return model
"""


@pytest.mark.parametrize(
    ("variables", "takes_all"),
    [
        ({}, True),
        ({"SLURM_STEP_NUM_NODES": "4", "SLURM_NTASKS": "4"}, True),
        ({"SLURM_STEP_NUM_NODES": "4", "SLURM_NTASKS": "16"}, False),
        ({"SLURM_STEP_NUM_NODES": "4", "SLURM_NTASKS": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": "8"}, False),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1"}, True),
        ({"JAX_LOCAL_DEVICE_IDS": "0,1"}, False),
    ],
)
def test_a_process_takes_all_gpus_unless_it_shares_its_node(variables, takes_all, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", variables)
        assert hosts._local_device_ids() == (() if takes_all else None)


@pytest.fixture
def flags(tones, tmp_path):
    (tmp_path / "steps.py").write_text(PLUGIN)
    (tmp_path / "config.json").write_text(tones_config(tones).to_json())
    return [f"--config={tmp_path / 'config.json'}", f"--plugin={tmp_path / 'steps.py'}"]


@contextlib.contextmanager
def started(arguments, environments):
    command, pipes = (
        [sys.executable, "-m", "jasr", *arguments],
        dict.fromkeys(["stdout", "stderr"], subprocess.PIPE),
    )
    children = [subprocess.Popen(command, env=os.environ | own, text=True, **pipes) for own in environments]
    try:
        yield children
    finally:
        for child in children:
            child.kill()


def as_srun(count, **variables):
    """What `srun --ntasks-per-node=1` sets on each node. The first node has one device, and the second has two."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    variables |= dict(SLURM_JOB_ID=1, SLURM_STEP_NODELIST="127.0.0.1", SLURM_LOCALID=0)
    variables |= dict(SLURM_NTASKS=count, SLURM_STEP_NUM_NODES=count)
    variables |= dict(JAX_COORDINATOR_PORT=port, JAX_COORDINATOR_BIND_ADDRESS=f"127.0.0.1:{port}")
    texts = {name: str(value) for name, value in variables.items()}
    return [
        texts | {"SLURM_PROCID": str(host), "JAX_NUM_CPU_DEVICES": str(1 + host)} for host in range(count)
    ]


def wait_for(path, children):
    while not path.exists():
        assert all(child.poll() is None for child in children), [child.communicate() for child in children]
        time.sleep(0.05)


def assert_stopped(child, reason):
    log = child.communicate(timeout=120)[1]
    assert child.returncode == 128 + signal.SIGTERM and log.count("error") == 1, log
    assert log.splitlines()[-1] == f"error: {reason}. Finished work is kept, and the same command resumes."


def assert_resumed(workdir, count):
    lines = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    *steps, devices, _ = [line for line in lines if line["system"] == "steps"]
    assert [line["old"] for line in steps] == [[number < 3] * count for number in range(5)]
    assert [line["values"] for line in steps] == [
        [count * n + host for host in range(count)] for n in range(5)
    ]
    assert devices["gpus"] == "all" and not (workdir / ".jasr-journal").exists()


@pytest.mark.slow
def test_a_sweep_stops_on_sigterm_and_resumes_within_its_stage(flags, run_jasr, tmp_path):
    fields = ["--config.stages=mono,steps", "--config.sweep.mono.iterations=4"]
    arguments = ["sweep", *flags, *fields, f"--workdir={tmp_path / 'sweep'}"]
    with started(arguments, [{"STALL": str(tmp_path / "stalled")}]) as (child,):
        wait_for(tmp_path / "stalled", [child])
        child.terminate()
        assert_stopped(child, "stopped by SIGTERM")
    log = run_jasr(*arguments).stderr
    assert "mono: already trained" in log and "resuming after 3 steps" in log
    assert_resumed(*tmp_path.glob("sweep/stages/steps-*"), count=1)


@pytest.mark.slow
def test_sigterm_on_one_host_stops_both_and_they_resume_within_the_stage(flags, tones_workdir, tmp_path):
    workdir = shutil.copytree(tones_workdir, tmp_path / "workdir")
    fields = ["--config.stages=mono,tri,steps", "--noevaluate", "--distributed"]
    arguments = ["train", *flags, *fields, f"--workdir={workdir}"]
    with started(arguments, as_srun(2, STALL=tmp_path / "stalled")) as (first, second):
        wait_for(tmp_path / "stalled", [first, second])
        first.terminate()
        assert_stopped(first, "stopped by SIGTERM")
        assert_stopped(second, "stopped, since another host got SIGTERM")
    with started(arguments, as_srun(2)) as children:
        logs = [child.communicate(timeout=400) for child in children]
        assert [child.returncode for child in children] == [0, 0], logs
    assert_resumed(workdir, count=2)
