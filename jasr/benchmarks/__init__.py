"""`jasr benchmark`: jasr beside its peers, on the same work in one run."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from jasr import InputError
from jasr.benchmarks import (
    accelerator,
    boundaries,
    commands,
    ctc_decoding,
    kernels,
    large_tasks,
    launches,
    losses,
    mismatch,
    open_english,
)
from jasr.benchmarks.measurement import Bench, Row
from jasr.files import write_output
from jasr.files.bundle import manifest_text
from jasr.runtime import Table, log, print_table

_VERSION = 2
_SIDE = ("compile s", "peak MB")
_HEADER = ("work", "jasr s", *_SIDE, "peer", "peer s", *_SIDE, "speed-up", "check")

BENCHMARKS: dict[str, Callable[[Bench], Iterable[Row]]] = {
    "e_step": kernels.e_step,
    "scoring": kernels.scoring,
    "mfcc": kernels.cepstra,
    "ctc_loss": losses.ctc,
    "ctc_alignment": losses.ctc_alignment,
    "lfmmi_loss": losses.lfmmi,
    "an4": functools.partial(commands.train, "an4"),
    "host_share": commands.host_share,
    "alignment": kernels.alignment,
    "one_file": commands.decode_one_file,
    "speechocean762": functools.partial(commands.train, "speechocean762"),
    "decoding": commands.decode_speechocean762,
}
# Slow, so they run only when named.
LARGE: dict[str, Callable[[Bench], Iterable[Row]]] = {
    "accelerator": accelerator.check_and_time,
    "launches": launches.count,
    "fit": kernels.fit,
    "hour": large_tasks.align_an_hour,
    "mismatch": mismatch.align_a_mismatched_hour,
    "vocabulary": open_english.decode_librispeech,
    "boundaries": boundaries.align_timit,
    "ctc_decoding": ctc_decoding.decode_wav2vec2,
    "long_sentences": large_tasks.train_long_sentences,
    "mandarin": large_tasks.train_mandarin,
    "tenfold": large_tasks.train_tenfold,
}
# pyctcdecode asks for a NumPy that JAX refuses, but works with a later one.
_INSTALLING = {
    "ctc_decoding": 'pip install ".[ctc-benchmark]" && pip install --no-deps pyctcdecode==0.5.0',
    "launches": 'pip install ".[cuda]"',
}


def _number(value: float | None, digits: int = 3) -> str:
    return "" if value is None else f"{value:.{digits}g}" if value < 100 else f"{value:.0f}"


def _cells(row: Row) -> list[str]:
    ours, peer = ([*map(_number, side, (3, 2, 3))] if side else [""] * 3 for side in (row.ours, row.theirs))
    speed_up = f"{_number(row.speed_up)}×" if row.theirs else ""
    check = row.check if row.agrees else f"{row.check} DISAGREES"
    return [row.work, *ours, row.peer, *peer, speed_up, check]


def run_benchmarks(names: Sequence[str], path: Path) -> None:
    known = BENCHMARKS | LARGE
    if unknown := set(names) - set(known):
        raise InputError(f"there is no benchmark {min(unknown)}. Choose from {', '.join(known)}.")
    bench, rows, skipped = Bench(path), list[Row](), {}
    for name in [name for name in known if name in (names or BENCHMARKS)]:
        log.info(f"{name}: measuring")
        try:
            for row in known[name](bench):
                log.info(f"{name}: measured {row.work}")
                rows.append(row)
        except ModuleNotFoundError as error:
            remedy = _INSTALLING.get(name, 'pip install ".[benchmark]"')
            skipped[name] = f"{error.name} is missing. Install the peers with {remedy}."
        except InputError as error:
            skipped[name] = str(error)
        if name in skipped:
            log.warning(f"{name} did not finish: {skipped[name]}")
        content = dict(rows=[row.as_json() for row in rows], skipped=skipped)
        write_output(path / "benchmarks.json", manifest_text("benchmarks", _VERSION, content))
    title = "Best times, with compiling apart unless the work includes it"
    table = [*map(_cells, rows)]
    used = [any(cells[at] for cells in table) for at in range(len(_HEADER))]
    header, *table = ([*itertools.compress(cells, used)] for cells in (_HEADER, *table))
    print_table(Table(title, header, table))
    if wrong := [row.work for row in rows if not row.agrees]:
        raise InputError(f"the answers disagree on: {', '.join(wrong)}. Do not trust those times.")
    if skipped and (names or not rows):
        raise InputError(f"{', '.join(skipped)} did not finish. Mend the causes above.")
