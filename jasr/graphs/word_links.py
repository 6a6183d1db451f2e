"""From the beam search's lattice of phones to links that hold whole words."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.graphs.prefix_trees import Units
from jasr.hmm.beam.graph import PAUSE, POSITION_COUNT, START, STOP, WORD_END, BeamGraph
from jasr.hmm.beam.pruning import PhoneLattice
from jasr.hmm.beam.tokens import lead_in
from jasr.ragged import Numbers, distinct, ranges

Scores = Float[np.ndarray, " N"]


class _Phones(NamedTuple):
    """The phones of a `PhoneLattice` as one list. Each runs from its merge node in `origins` to its frame in `ends`."""

    origins: Numbers
    starts: Numbers
    cursors: Numbers
    next_cursors: Numbers
    hmms: Numbers
    times: Int[np.ndarray, "N states-1"]
    acoustic: Scores
    extra_costs: Scores
    ends: Numbers


class _Arrivals(NamedTuple):
    """Which phones reach each merge node, and how far each is behind the best. Sorted by node, and then best first."""

    merges: Numbers
    phones: Numbers
    extra_costs: Scores


class WordLinks(NamedTuple):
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


def _listed(found: PhoneLattice) -> tuple[_Phones, _Arrivals]:
    is_phone, is_arrival = (found.extra_costs < np.inf) & (found.cursors != STOP), found.arrivals >= 0
    numbers = np.cumsum(is_phone).reshape(is_phone.shape) - 1
    phones = numbers[np.nonzero(is_arrival)[0], found.arrivals[is_arrival]]
    merges, costs = found.merges[is_arrival], found.arrival_costs[is_arrival]
    order = np.lexsort((costs, merges))
    by_phone = (field[is_phone] for field in found[: len(_Phones._fields)])
    return _Phones._make(by_phone), _Arrivals(merges[order], phones[order], costs[order])


def _best_of_each(groups: Numbers, scores: Scores, behind: Scores) -> tuple[Numbers, Scores]:
    """Returns each group's best-scoring row, and the smallest `behind` of any row in the group."""
    order = np.lexsort((-scores, groups))
    firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    return order[firsts], np.minimum.reduceat(behind[order], firsts) if len(firsts) else behind


def word_links(found: PhoneLattice, graph: BeamGraph, units: Units) -> WordLinks | None:
    """Joins the phone records into word links. Returns None if no word or pause ever ended.

    A node is a frame, the phone after it, and the class of the phone before it. If the graph looks ahead, it is a frame
    and the phone before it. A node holds no word history, so any word that ends there may be followed by any that
    starts there, and the acoustic scores stay exact.
    """
    phones, arrivals = _listed(found)
    if not len(phones.ends):
        return None
    early, last, sounds, table = lead_in(graph), phones.ends.max(), graph.trees.sounds, graph.contexts
    acoustic = phones.acoustic.astype(np.float64)

    onward, is_last = sounds[phones.next_cursors], phones.ends == last
    rights = np.where(phones.next_cursors == PAUSE, 0, 1 + onward // POSITION_COUNT)
    contexts = np.array([rights, table.left_class(onward, sounds[phones.cursors])])
    if graph.looks_ahead:
        contexts = sounds[phones.cursors][None] // POSITION_COUNT
    node_frames = np.where(is_last, found.lengths[0], np.maximum(phones.ends + 1, early)) - early
    examples, nodes = distinct(node_frames, *contexts * (~is_last & (node_frames > 0)))
    unit_of = np.searchsorted(units.starts, phones.cursors, "right") - 1

    # Trace all words back together, one phone per pass. Each row has a word's last phone, and the phone reached so far.
    lasts = reached = np.flatnonzero((sounds[phones.cursors] & WORD_END > 0) & (phones.cursors != START))
    if not len(lasts):
        return None
    totals, behind, later = acoustic[lasts], phones.extra_costs[lasts], np.full(len(lasts), -1)
    lengths, steps, links, count = np.diff(units.starts)[unit_of], [], [], 0
    while len(lasts):
        groups = distinct(nodes[lasts], unit_of[lasts], phones.origins[reached])[1]
        rows, behind = _best_of_each(groups, totals, behind)
        lasts, reached, totals = lasts[rows], reached[rows], totals[rows]
        steps.append((reached, later[rows]))
        numbers, count = count + np.arange(len(rows)), count + len(rows)
        firsts, ends = (
            np.searchsorted(arrivals.merges, phones.origins[reached], side) for side in ("left", "right")
        )
        is_whole = lengths[lasts] == len(steps)
        done = is_whole & (ends > firsts)
        links.append(
            (nodes[arrivals.phones[firsts[done]]], lasts[done], totals[done], behind[done], numbers[done])
        )
        rows, places = ranges(firsts, (ends - firsts) * ~is_whole)
        is_near = (behind := behind[rows] + arrivals.extra_costs[places]) < found.beams[0]
        rows, reached, behind = rows[is_near], arrivals.phones[places[is_near]], behind[is_near]
        lasts, totals, later = lasts[rows], totals[rows] + acoustic[reached], numbers[rows]
    sources, lasts, totals, behind, traces = map(np.concatenate, zip(*links))
    rows, behind = _best_of_each(distinct(sources, nodes[lasts], unit_of[lasts])[1], totals, behind)
    lasts, (reached, later) = lasts[rows], map(np.concatenate, zip(*steps))
    entry_frames = np.column_stack([phones.starts, phones.times])[reached] - early
    pauses_next = (phones.next_cursors[lasts] == PAUSE) & ~is_last[lasts]
    by_link = sources[rows], nodes[lasts], unit_of[lasts], totals[rows], pauses_next, behind, traces[rows]
    by_step = later, table.tied_states.T[phones.hmms[reached]], entry_frames.astype(np.int32)
    return WordLinks._make(
        [
            node_frames[examples],
            *by_link,
            *by_step,
            not (found.next_cursors[found.extra_costs < np.inf] == STOP).any(),
        ]
    )
