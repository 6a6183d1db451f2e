"""Every function of a lattice against the enumeration of its paths."""

import collections
import itertools
import re

import numpy as np
import pytest
from scipy.special import softmax

from jasr import lattices
from jasr.language import estimate_ngram
from jasr.lattices.lattice import concatenated

# The two entries for "a" stand for two pronunciations.
WORDS = (None, "a", "a", "b", "'em")
seeds = pytest.mark.parametrize("seed", range(6))


def random_lattice(seed):
    rng = np.random.default_rng(seed)
    times = np.array([0, 0.1, 0.1, 0.25, 0.3, 0.3, 0.5])
    pairs = [pair for pair in itertools.combinations(range(7), 2) if times[pair[0]] < times[pair[1]]]
    sources, targets = np.repeat(pairs, rng.integers(1, 3, len(pairs)), 0).T
    labels, count = rng.integers(len(WORDS), size=len(sources)), len(sources)
    acoustic = -40 * (times[targets] - times[sources]) + 3 * rng.normal(size=count)
    scores = acoustic, -rng.random(count), -0.3 * rng.random(count)
    return lattices.Lattice(times, WORDS, sources, targets, labels, *scores, np.arange(count), 2.0, 0.4)


def all_paths(lattice, node=0):
    if node == len(lattice.times) - 1:
        return [[]]
    links = np.flatnonzero(lattice.sources == node).tolist()
    return [[link, *rest] for link in links for rest in all_paths(lattice, lattice.targets[link])]


def score_of(lattice, path):
    language = (lattice.language + lattice.lexical)[path].sum() - 0.4 * len(lattice.words_of(path))
    return lattice.acoustic[path].sum() + 2 * language


def word_at(lattice, path, time):
    link = next(link for link in path if time < lattice.times[lattice.targets[link]])
    return lattice.words[lattice.labels[link]]


def with_posteriors(lattice):
    paths = all_paths(lattice)
    return paths, softmax([score_of(lattice, path) / 2 for path in paths])


@seeds
def test_the_best_paths_are_those_of_the_best_distinct_sentences(seed):
    lattice, best = random_lattice(seed), {}
    for path in sorted(all_paths(lattice), key=lambda path: -score_of(lattice, path)):
        best.setdefault(tuple(lattice.words_of(path)), path)
    assert lattices.best_paths(lattice, 1000) == list(best.values())
    assert lattices.best_paths(lattice, 3) == list(best.values())[:3]
    assert lattices.best_path(lattice) == next(iter(best.values()))


@seeds
def test_posteriors_and_confidences_sum_over_paths(seed):
    paths, shares = with_posteriors(lattice := random_lattice(seed))
    expected = [shares @ [link in path for path in paths] for link in range(len(lattice.sources))]
    np.testing.assert_allclose(lattices.link_posteriors(lattice), expected, atol=1e-9)
    longest = max(paths, key=lambda path: len(lattice.words_of(path)))
    middles = (lattice.times[lattice.sources[longest]] + lattice.times[lattice.targets[longest]]) / 2
    spoken = [(word, time) for time in middles if (word := word_at(lattice, longest, time))]
    expected = [shares @ [word_at(lattice, path, time) == word for path in paths] for word, time in spoken]
    np.testing.assert_allclose(lattices.confidences(lattice, longest), expected, atol=1e-9)


@seeds
def test_the_path_of_minimum_risk_has_the_fewest_expected_wrong_frames_for_each_word(seed):
    paths, shares = with_posteriors(lattice := random_lattice(seed))
    by_frame = np.array([[word_at(lattice, path, (at + 0.5) / 100) for at in range(50)] for path in paths])

    def risk(link):
        start, end = np.rint(100 * lattice.times[[lattice.sources[link], lattice.targets[link]]]).astype(int)
        wrong = (by_frame[:, start:end] != lattice.words[lattice.labels[link]]).sum(1)
        return shares @ wrong / (1 + 0.05 * (end - start - 1))

    risks = np.array([*map(risk, range(len(lattice.sources)))])
    least = min(risks[path].sum() for path in paths)
    assert risks[lattices.minimum_risk_path(lattice)].sum() == pytest.approx(least)


@seeds
def test_pruning_keeps_just_the_links_of_paths_near_the_best(seed):
    paths = all_paths(lattice := random_lattice(seed))
    best = max(score_of(lattice, path) for path in paths)
    near = {link for path in paths if score_of(lattice, path) >= best - 2 * 1.5 for link in path}
    assert set(lattices.pruned(lattice, 1.5).origins.tolist()) == near != set(lattice.origins)


@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_rescoring_gives_each_path_its_sentences_probability(order):
    lattice, rng = random_lattice(order), np.random.default_rng(0)
    lm = estimate_ngram([rng.choice(["a", "b"], rng.integers(1, 6)).tolist() for _ in range(20)], order)
    again = lattices.rescored(lattice, lm)
    found = {tuple(again.origins[path]): again.language[path].sum() for path in all_paths(again)}
    sentences = {tuple(path): lattice.words_of(path) for path in all_paths(lattice)}
    known = {path: words for path, words in sentences.items() if "'em" not in words}
    assert found == pytest.approx({path: lm.sentence_log_probability(known[path]) for path in known})


def test_joined_lattices_have_every_pair_of_paths():
    first, second = (lattices.pruned(random_lattice(seed), 1.5) for seed in (0, 1))

    def scored(lattice):
        return [(lattice.words_of(path), score_of(lattice, path)) for path in all_paths(lattice)]

    pairs = itertools.product(scored(first), scored(second))
    found = scored(joined := concatenated([first, second]))
    assert found == [(one[0] + other[0], pytest.approx(one[1] + other[1])) for one, other in pairs]
    assert joined.times[-1] == 1


def best_by_arcs(arcs):
    best = collections.defaultdict(lambda: (-np.inf, []), {0: (0.0, [])})
    for source, target, word, score in arcs:
        best[target] = max(best[target], (best[source][0] + score, best[source][1] + [word] * bool(word)))
    return best[max(best)]


@seeds
def test_both_formats_hold_all_that_finds_the_best_path(seed):
    path = lattices.best_path(lattice := random_lattice(seed))
    expected = pytest.approx(score_of(lattice, path), abs=0.01), lattice.words_of(path)
    rows = [dict(re.findall(r"(\w+)=(\S+)", line)) for line in lattices.format_slf(lattice, "u").splitlines()]
    header, arcs = collections.ChainMap(*rows[:4]), []
    for row in (row for row in rows if "J" in row):
        assert not row["W"].startswith("'")  # HTK would read on to the next quote.
        word = "" if row["W"] == "!NULL" else row["W"].lstrip("\\")
        language = float(header["lmscale"]) * float(row["l"]) + float(header["wdpenalty"]) * bool(word)
        arcs.append((int(row["S"]), int(row["E"]), word, float(row["a"]) + language))
    times = [float(row["t"]) for row in rows if "I" in row]
    assert best_by_arcs(arcs) == expected and (header["N"], header["L"]) == (str(len(times)), str(len(arcs)))
    assert times == sorted(times) and set(times) == set(lattice.times.tolist())
    # HTK refuses a node into which different words lead.
    assert len({arc[1:3] for arc in arcs}) == len(times) - 1

    key, *lines, final, blank = lattices.format_kaldi(lattice, "u").splitlines()
    arcs = []
    for source, target, word, costs in map(str.split, lines):
        graph, acoustic, word = *map(float, costs.split(",")[:2]), word.replace("<eps>", "")
        arcs.append((int(source), int(target), word, -acoustic - 2 * (graph + 0.4 * bool(word))))
    assert best_by_arcs(arcs) == expected and (key, final, blank) == ("u ", "6 0,0,", "")
