"""From the search's records of phones to a lattice of words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.decoding.beam.contexts import Triphones
from jasr.decoding.beam.network import PAUSE, START, STOP, Units
from jasr.decoding.beam.tokens import Exits, lead_in
from jasr.ragged import Numbers, distinct, ranges
from jasr.tying.tree import POSITION_COUNT, WORD_END

Scores = Float[np.ndarray, " N"]

# The most phones that may end at one frame. This bounds the lattice where noise makes all paths score alike.
_MOST_A_FRAME = 96


class Phones(NamedTuple):
    """The exit records that lie on good paths. Each phone runs from its port in `origins` to its frame in `ends`."""

    origins: Numbers
    cursors: Numbers
    next_cursors: Numbers
    hmms: Numbers
    times: Int[np.ndarray, "N states-1"]
    acoustic: Scores
    ends: Numbers
    behind: Scores  # How far the best path through the phone is behind the best path of all.


class Arrivals(NamedTuple):
    """Which phones reach each port, and how far each is behind the port's best. Sorted by port, then best first."""

    ports: Numbers
    phones: Numbers
    regrets: Scores


class Words(NamedTuple):
    """Word links between nodes that are numbered by time. A link's phones start at `traces` and follow `next_steps`."""

    node_frames: Numbers
    sources: Numbers
    targets: Numbers
    units: Numbers
    acoustic: Scores
    pauses_next: Bool[np.ndarray, " links"]
    behind: Scores
    traces: Numbers
    next_steps: Int[np.ndarray, " steps"]
    tied_states: Int[np.ndarray, "steps states"]
    entry_frames: Int[np.ndarray, "steps states"]
    is_partial: bool


def _last_words(frames: Sequence[Exits], sounds: Numbers) -> tuple[int, Numbers]:
    """Returns the last frame at which any word ends, and the indices of the exits that end a word there."""
    for time in reversed(range(len(frames))):
        exits = frames[time]
        is_word = (exits.scores > -np.inf) & (exits.cursors != START) & (sounds[exits.cursors] & WORD_END > 0)
        if is_word.any():
            return time, np.flatnonzero(is_word)
    return 0, np.zeros(0, int)


def _near_best(
    frames: Sequence[Exits], finals: Numbers, lm_weight: float, beam: float
) -> tuple[Phones, Arrivals]:
    """Traces back from the `finals` of the last frame, keeping the records of all paths within `beam` of the best."""
    port_count, width = len(frames[0].ports), len(frames[0].scores)
    # slack[frame, port] is `beam` minus how far the port's best path is behind. Unwritten pages take no memory.
    slack, is_reached = np.zeros((len(frames), port_count), np.float32), np.zeros(len(frames), bool)
    kept, arrivals, count = [], [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))], 0
    for time in reversed(range(len(frames))):
        exits = frames[time]
        if time == len(frames) - 1:
            chosen, left = finals, beam + (exits.scores[finals] - exits.scores[finals].max()) / lm_weight
        elif is_reached[time]:
            places = np.flatnonzero(slack[time].take(exits.ports) > exits.regrets)
            ports, sources, regrets = (
                exits.ports[places],
                exits.arrivals[places],
                exits.regrets[places].astype(np.float32),
            )
            by_exit = np.zeros(width, np.float32)
            np.maximum.at(by_exit, sources, slack[time, ports] - regrets)
            left = by_exit[chosen := np.flatnonzero(by_exit > 0)]
        else:
            continue
        if len(left) > _MOST_A_FRAME or time == len(frames) - 1:
            best = np.sort(np.argsort(-left, kind="stable")[: min(_MOST_A_FRAME, np.count_nonzero(left > 0))])
            chosen, left = chosen[best], left[best]
        if time < len(frames) - 1:
            numbers = np.full(width, -1)
            numbers[chosen] = count + np.arange(len(chosen))
            arrivals.append((ports + np.int64(time * port_count), numbers[sources], regrets))
        origins = exits.origins[chosen]
        np.maximum.at(slack.ravel(), origins, left.astype(np.float32))
        is_reached[origins // port_count] = True
        fields = (field[..., chosen].T for field in exits[1:6])
        kept.append((origins, *fields, np.full(len(chosen), time), beam - left))
        count += len(chosen)
    ports, phones, regrets = map(np.concatenate, zip(*arrivals))
    order = np.lexsort((regrets, ports))
    order = order[(phones[order] >= 0) & (regrets[order] < beam)]
    return Phones(*map(np.concatenate, zip(*kept))), Arrivals(ports[order], phones[order], regrets[order])


def _best_of_each(groups: Numbers, scores: Scores, behind: Scores) -> tuple[Numbers, Scores]:
    """Returns each group's best-scoring row, and the smallest `behind` of any row in the group."""
    order = np.lexsort((-scores, groups))
    firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    return order[firsts], np.minimum.reduceat(behind[order], firsts) if len(firsts) else behind


def words_of(
    frames: Sequence[Exits],
    units: Units,
    sounds: Numbers,
    triphones: Triphones,
    lm_weight: float,
    beam: float,
) -> Words | None:
    """Joins the phone records into word links. Returns None if no word or pause ever ended.

    A node is a frame, the phone after it, and the class of the phone before it. A node holds no word history, so any
    word that ends there may be followed by any that starts there, and the acoustic scores stay exact.
    """
    last, finals = _last_words(frames, sounds)
    if not len(finals):
        return None
    phones, arrivals = _near_best(frames[: last + 1], finals, lm_weight, beam)
    early, starts = lead_in(len(triphones.tied_states)), phones.origins // frames[0].ports.size + 1
    acoustic = phones.acoustic.astype(np.float64)

    onward, is_last = sounds[phones.next_cursors], phones.ends == last
    rights = np.where(phones.next_cursors == PAUSE, 0, 1 + onward // POSITION_COUNT)
    contexts = np.array([rights, triphones.left_class(onward, sounds[phones.cursors])])
    node_frames = np.where(is_last, len(frames), np.maximum(phones.ends + 1, early)) - early
    examples, nodes = distinct(node_frames, *contexts * (~is_last & (node_frames > 0)))
    unit_of = np.searchsorted(units.starts, phones.cursors, "right") - 1

    # Trace all words back together, one phone per pass. Each row has a word's last phone, and the phone reached so far.
    lasts = reached = np.flatnonzero((sounds[phones.cursors] & WORD_END > 0) & (phones.cursors != START))
    totals, behind, later = acoustic[lasts], phones.behind[lasts], np.full(len(lasts), -1)
    lengths, steps, links, count = np.diff(units.starts)[unit_of], [], [], 0
    while len(lasts):
        groups = distinct(nodes[lasts], unit_of[lasts], phones.origins[reached])[1]
        rows, behind = _best_of_each(groups, totals, behind)
        lasts, reached, totals = lasts[rows], reached[rows], totals[rows]
        steps.append((reached, later[rows]))
        numbers, count = count + np.arange(len(rows)), count + len(rows)
        firsts, ends = (
            np.searchsorted(arrivals.ports, phones.origins[reached], side) for side in ("left", "right")
        )
        is_whole = lengths[lasts] == len(steps)
        done = is_whole & (ends > firsts)
        links.append(
            (nodes[arrivals.phones[firsts[done]]], lasts[done], totals[done], behind[done], numbers[done])
        )
        rows, places = ranges(firsts, (ends - firsts) * ~is_whole)
        is_near = (behind := behind[rows] + arrivals.regrets[places]) < beam
        rows, reached, behind = rows[is_near], arrivals.phones[places[is_near]], behind[is_near]
        lasts, totals, later = lasts[rows], totals[rows] + acoustic[reached], numbers[rows]
    sources, lasts, totals, behind, traces = map(np.concatenate, zip(*links))
    rows, behind = _best_of_each(distinct(sources, nodes[lasts], unit_of[lasts])[1], totals, behind)
    lasts, (reached, later) = lasts[rows], map(np.concatenate, zip(*steps))
    entry_frames = np.column_stack([starts, phones.times])[reached] - early
    pauses_next = (phones.next_cursors[lasts] == PAUSE) & ~is_last[lasts]
    by_link = sources[rows], nodes[lasts], unit_of[lasts], totals[rows], pauses_next, behind, traces[rows]
    by_step = later, triphones.tied_states.T[phones.hmms[reached]], entry_frames.astype(np.int32)
    return Words._make([node_frames[examples], *by_link, *by_step, phones.next_cursors[0] != STOP])
