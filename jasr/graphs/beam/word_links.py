"""From the beam search's lattice of phones to links that hold whole words."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jasr.graphs.beam.prefix_trees import Units
from jasr.hmm.beam.graph import PAUSE, POSITION_COUNT, START, STOP, WORD_END, BeamGraph
from jasr.hmm.beam.pruning import PhoneLattice
from jasr.hmm.beam.tokens import lead_in
from jasr.ragged import Numbers, distinct, ranges, starts_of

Scores = Float[np.ndarray, " N"]


class _Phones(NamedTuple):
    """A batch's phones as one list. Each runs from its merge node in `origins` to its frame in `ends`."""

    origins: Numbers
    starts: Numbers
    cursors: Numbers
    next_cursors: Numbers
    hmms: Numbers
    times: Int[np.ndarray, "N states-1"]
    acoustic: Scores
    extra_costs: Scores
    ends: Numbers
    utterances: Numbers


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


def _listed(found: PhoneLattice, owners: Numbers) -> tuple[_Phones, _Arrivals]:
    """`owners` are the chunks' utterances. The merge nodes get numbers that differ between utterances."""
    is_phone, is_arrival = (found.extra_costs < np.inf) & (found.cursors != STOP), found.arrivals >= 0
    cells, places = np.flatnonzero(is_phone), np.flatnonzero(is_arrival)
    by_phone = (
        field.reshape(is_phone.size, *field.shape[2:])[cells] for field in found[: len(_Phones._fields) - 1]
    )
    phones = _Phones._make([*by_phone, owners[cells // is_phone.shape[1]]])
    rows = places // is_arrival.shape[1]
    sources = np.searchsorted(cells, rows * is_phone.shape[1] + found.arrivals.ravel()[places], "right") - 1
    merges = found.merges.ravel()[places] + (owners[rows] << 32)
    costs = found.arrival_costs.ravel()[places]
    order = np.lexsort((costs, merges))
    phones = phones._replace(origins=phones.origins + (phones.utterances << 32))
    return phones, _Arrivals(merges[order], sources[order], costs[order])


def _best_of_each(groups: Numbers, scores: Scores, behind: Scores) -> tuple[Numbers, Scores]:
    """Returns each group's best-scoring row, and the smallest `behind` of any row in the group."""
    order = np.lexsort((-scores, groups))
    firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    return order[firsts], np.minimum.reduceat(behind[order], firsts) if len(firsts) else behind


def word_links(
    found: PhoneLattice, counts: Numbers, graph: BeamGraph, units: Units
) -> list[WordLinks | None]:
    """Joins phone records into word links. An utterance gets None if no word or pause ever ended in it.

    `found` holds the utterances' chunks in turn, `counts` of each.

    A node is a frame, the phone after it, and the class of the phone before it. If the graph looks ahead, it is a frame
    and the phone before it. A node holds no word history, so any word that ends there may be followed by any that
    starts there, and the acoustic scores stay exact.
    """
    phones, arrivals = _listed(found, np.repeat(np.arange(len(counts)), counts))
    early = lead_in(graph)
    size = len(counts)
    sounds = graph.trees.sounds
    table = graph.contexts
    np.maximum.at(last := np.zeros(size, np.int64), owners := phones.utterances, phones.ends)
    acoustic = phones.acoustic.astype(np.float64)

    onward, is_last = sounds[phones.next_cursors], phones.ends == last[owners]
    rights = np.where(phones.next_cursors == PAUSE, 0, 1 + onward // POSITION_COUNT)
    contexts = np.array([rights, table.left_class(onward, sounds[phones.cursors])])
    if graph.left_context_only:
        contexts = sounds[phones.cursors][None] // POSITION_COUNT
    node_frames = (
        np.where(is_last, found.lengths[starts_of(counts)[owners]], np.maximum(phones.ends + 1, early))
        - early
    )
    examples, nodes = distinct(owners, node_frames, *contexts * (~is_last & (node_frames > 0)))
    unit_of = np.searchsorted(units.starts, phones.cursors, "right") - 1

    # Trace all words back together, one phone per pass. Each row has a word's last phone, and the phone reached so far.
    lasts = reached = np.flatnonzero((sounds[phones.cursors] & WORD_END > 0) & (phones.cursors != START))
    if not len(lasts):
        return [None] * size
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
    by_link = unit_of[lasts], totals[rows], pauses_next, behind, traces[rows]
    by_step = later, table.tied_states.T[phones.hmms[reached]], entry_frames.astype(np.int32)
    stops = ((found.next_cursors == STOP) & (found.extra_costs < np.inf)).any(1)
    has_stop = np.logical_or.reduceat(stops, starts_of(counts))
    # Nodes and links are both in the order of the utterances.
    first_nodes, first_links = (
        np.searchsorted(owners[each], np.arange(size + 1)) for each in (examples, lasts)
    )
    frames, sources, targets = node_frames[examples], sources[rows], nodes[lasts]

    def of_utterance(at: int) -> WordLinks:
        own, (first, end) = slice(*first_links[at : at + 2]), first_nodes[at : at + 2]
        ends = frames[first:end], sources[own] - first, targets[own] - first
        return WordLinks._make([*ends, *(field[own] for field in by_link), *by_step, not has_stop[at]])

    return [of_utterance(at) if first_links[at] < first_links[at + 1] else None for at in range(size)]
