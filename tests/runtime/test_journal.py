"""A stage that runs again gets its earlier steps back, and works out whatever is missing or doubtful."""

import concurrent.futures
import contextvars
import threading

import numpy as np
import pytest

from jasr.runtime import hosts, journal, remember
from jasr.runtime.journal import journaling, unremembered


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(journal, "QUIET_SECONDS", 0)


def run(folder, run_number, steps=4, key="key"):
    """Which run worked out each step."""
    with journaling(folder, key):
        values = [remember(lambda step=step: (run_number, np.full(3, step))) for step in range(steps)]
    assert [array.tolist() for _, array in values] == [[step] * 3 for step in range(steps)]
    return [number for number, _ in values]


def test_a_short_stage_writes_nothing_and_no_stage_only_computes(tmp_path):
    assert run(tmp_path / "journal", 1) == [1] * 4 and not list(tmp_path.iterdir())
    assert remember(lambda: print) is print and run(None, 2) == [2] * 4


def test_each_run_goes_on_from_the_last_under_the_same_key(tmp_path, at_once):
    assert run(tmp_path, 1, steps=2) == [1, 1]
    assert run(tmp_path, 2, steps=3) == [1, 1, 2]
    assert run(tmp_path, 3) == [1, 1, 2, 3]
    assert run(tmp_path, 4, steps=1, key="other") == [4]
    assert run(tmp_path, 5, key="other") == [4, 5, 5, 5]


def test_early_steps_are_written_as_they_were_while_a_long_one_runs(tmp_path, monkeypatch):
    ended, written, write = threading.Event(), threading.Event(), journal._Journal.write_waiting
    monkeypatch.setattr(journal, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(
        journal._Journal, "write_waiting", lambda self: (ended.wait(), write(self), written.set())
    )

    def first_step():
        return {"sums": (np.ones(2), [1])}

    with journaling(tmp_path, "key"):
        total, items = remember(first_step)["sums"]
        total += 1
        items.append(2)
        ended.set()
        assert written.wait(60) and len(list(tmp_path.iterdir())) == 1
    with journaling(tmp_path, "key"):
        total, items = remember(first_step)["sums"]
    assert (total.tolist(), items) == ([1, 1], [1])


@pytest.mark.parametrize(
    "edit",
    [
        lambda data: b"",
        lambda data: data[:-9],
        lambda data: data[:-6] + b"\1" + data[-5:],
        lambda data: data.replace(b"jasr-journal 1", b"jasr-journal 2"),
    ],
)
def test_steps_are_made_again_from_a_damaged_one_on(tmp_path, at_once, edit):
    run(tmp_path, 1)
    (tmp_path / "host0-1").write_bytes(edit((tmp_path / "host0-1").read_bytes()))
    assert run(tmp_path, 2, steps=2) == [1, 2]
    assert run(tmp_path, 3) == [1, 2, 3, 3]


def test_a_step_never_gets_the_value_of_another_function(tmp_path, at_once):
    run(tmp_path, 1)
    with journaling(tmp_path, "key"):
        assert [remember(list), remember(dict)] == [[], {}]


def test_only_outermost_calls_on_the_stages_thread_count(tmp_path, at_once):
    with journaling(tmp_path, "key"), concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert remember(lambda: remember(lambda: 1) + remember(lambda: 2)) == 3
        assert pool.submit(contextvars.copy_context().run, remember, int).result() == 0
        with unremembered():
            remember(int)
    assert [path.name for path in tmp_path.iterdir()] == ["host0-0"]


def test_hosts_replay_what_all_have_and_not_another_number_of_hosts(tmp_path, at_once, monkeypatch):
    run(tmp_path, 1)
    monkeypatch.setattr(hosts._job, "count", 2)
    monkeypatch.setattr(hosts, "gather", lambda count: [count, 2])
    assert run(tmp_path, 2) == [2] * 4
    assert run(tmp_path, 3) == [2, 2, 3, 3]
    with journaling(tmp_path / "alone", "key"), hosts.alone():
        remember(int)
    assert not (tmp_path / "alone").exists()


def test_a_journal_that_cannot_be_written_costs_one_warning(tmp_path, at_once, caplog):
    (tmp_path / "file").write_text("")
    assert run(tmp_path / "file", 1) == [1] * 4
    with journaling(tmp_path, "key"):
        assert [remember(lambda: print), remember(int)] == [print, 0]
    assert caplog.text.count("without further checkpoints") == 2 and len(list(tmp_path.iterdir())) == 1


def run_series(folder, run_number, steps):
    """The state counts the steps. Each summary is the run that worked the step out."""
    state, series, summaries = 0, [], []
    with journaling(folder, "key"):
        for _ in range(steps):
            state, summary = journal.remember_latest(lambda state=state: (state + 1, run_number), series)
            summaries.append(summary)
    assert state == steps
    return summaries


def test_a_series_keeps_its_last_two_states_and_starts_again_if_both_are_lost(tmp_path, at_once):
    assert run_series(tmp_path, 1, 5) == [1] * 5
    assert run_series(tmp_path, 2, 6) == [1] * 5 + [2]
    (tmp_path / "host0-5").unlink()
    assert run_series(tmp_path, 3, 6) == [1] * 5 + [3]
    (tmp_path / "host0-4").write_bytes(b"")
    assert run_series(tmp_path, 4, 6) == [4] * 6
