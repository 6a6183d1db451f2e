"""The public builders against optax, and against enumeration of what each string of columns says."""

import functools
import itertools
import math
import re

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from jasr import InputError, graphs, hmm, language
from jasr.files.timed.spans import Span
from jasr.graphs import network
from jasr.graphs.compiler import word_parts as pieces
from jasr.language.lexicon import as_lexicon

LEXICON = {"a": "a", "ab": ["a b", "b b"], "bab": "b a b", "aab": "a a b"}


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def recursions(graph, scores):
    """The total and the best score, in float64, so that no graph needs compiling."""
    results = []
    for combine in (np.logaddexp, np.maximum):
        values = graph.initial + np.float64(scores[0, graph.emissions])
        for row in scores[1:]:
            pool = values
            for sources, weights in graph.junctions:
                pool = np.append(pool, combine.reduce(pool[sources] + weights))
            arriving = combine.reduce(pool[graph.sources] + graph.weights)
            values = combine(values + graph.loops, arriving) + row[graph.emissions]
        results.append(combine.reduce(values + graph.final))
    return results


def random_ngram(words, order):
    """Not normalised; some n-grams fall under their backed-off estimates, and some lack their prefix."""
    rng, tables = np.random.default_rng(order), ({}, {})
    for size in range(order):
        for history in itertools.product(["<s>", *words], repeat=size):
            for word in [*words, "</s>"]:
                if "<s>" not in history[1:] and (not size or rng.random() < 0.3):
                    tables[0][*history, word] = -3 * rng.random()
                    if size < order - 1 and word != "</s>":
                        tables[1][*history, word] = -rng.random()
    return language.NgramModel(*tables)


def readings(text, separator):
    """Every sequence of the lexicon's words that spells `text`, once for each choice of pronunciations."""
    if not text:
        yield ()
    for word, entries in as_lexicon(LEXICON).items():
        for spelling in ("".join(entry.phones) + separator for entry in entries):
            if text.startswith(spelling):
                yield from ((word, *rest) for rest in readings(text[len(spelling) :], separator))


def ctc_totals(tokens, scores, weight_of):
    totals, separator = [], "|" if "|" in tokens else ""
    for columns in itertools.product(range(len(tokens)), repeat=len(scores)):
        text = "".join(tokens[column] for column, _ in itertools.groupby(columns)).replace("_", "")
        text = "".join(part + separator for part in text.split("|") if part)
        acoustic = np.float64(scores)[np.arange(len(scores)), columns].sum()
        totals += [acoustic + weight_of(words) for words in readings(text, separator)]
    return logsumexp(totals), max(totals)


def test_ctc_equals_optax_in_value_and_gradient():
    labels, blank = np.array([[1, 1, 0, 0], [3, 1, 3, -1], [2, 9, 9, 9], [0, 0, 0, 0]]), 4
    counts, lengths, logits = np.array([4, 3, 1, 0]), np.array([6, 9, 1, 5]), noise(4, 9, 5)

    def ours(logits, graph):
        return -jax.vmap(hmm.forward)(graph, jax.nn.log_softmax(logits), lengths)

    def peer(logits, _):
        padding, unused = np.arange(9) >= lengths[:, None], np.arange(4) >= counts[:, None]
        return optax.ctc_loss(
            logits, 1.0 * padding, np.where(unused, 0, labels), 1.0 * unused, blank_id=blank
        )

    @functools.partial(jax.jit, static_argnums=0)
    def with_gradient(loss, logits, graph):
        losses, pull_back = jax.vjp(lambda logits: loss(logits, graph), logits)
        return losses, *pull_back(np.ones(4, np.float32))

    listed = hmm.stack_graphs(
        [graphs.ctc_graph(row[:count].tolist(), blank) for row, count in zip(labels, counts)]
    )
    traced = jax.jit(jax.vmap(graphs.ctc_graph, (0, None, 0)))(labels, blank, counts)
    expected = with_gradient(peer, logits, None)
    for graph in (listed, traced):
        for one, other in zip(with_gradient(ours, logits, graph), expected):
            assert_allclose(one, other, atol=1e-5)


@pytest.mark.parametrize("tokens", ["_ab", "a|b_"])
@pytest.mark.parametrize("words", [(), ("a", "a"), ("ab", "bab"), ("aab", "a")])
def test_a_ctc_transcript_equals_enumeration(tokens, words):
    topology = graphs.CtcTopology(tokens, tokens.index("_"), "|" if "|" in tokens else None)
    scores = noise(7, len(tokens))
    expected = ctc_totals(tokens, scores, lambda said: 0 if said == words else -np.inf)
    assert_allclose(
        recursions(graphs.transcript_graph(words, topology, LEXICON).graph, scores), expected, 1e-5
    )


@pytest.mark.parametrize("tokens", ["_ab", "a|b_"])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_ctc_ngram_equals_enumeration(tokens, order, monkeypatch):
    topology = graphs.CtcTopology(tokens, tokens.index("_"), "|" if "|" in tokens else None)
    lm, scores = random_ngram(LEXICON, order), 2 * noise(6, len(tokens))
    expected = ctc_totals(
        tokens, scores, lambda said: 0.7 * (lm.sentence_log_probability(said) + 2 * len(said))
    )
    for wide in (1, 8):
        monkeypatch.setattr(pieces, "_WIDE_LINK", wide)
        exact, shared = (
            graphs.ngram_graph(lm, topology, LEXICON, lm_weight=0.7, penalty=-2, back_off=back_off).graph
            for back_off in (False, True)
        )
        assert_allclose(recursions(exact, scores), expected, 1e-5)
        assert_allclose(recursions(shared, scores)[1], expected[1], 1e-5)


@pytest.mark.parametrize("silence", [None, "s"])
def test_an_hmm_phone_loop_equals_enumeration(silence):
    names, scores = "ab" + (silence or ""), noise(7, 6)
    lm, totals = random_ngram("ab", 3), []
    for count in (1, 2, 3):
        for said in map("".join, itertools.product(names, repeat=count)):
            words, pauses = said.replace("s", ""), len(re.findall("[ab]s", said))
            weight = (
                lm.sentence_log_probability(words)
                + 2 * count * math.log(0.4)
                + (7 - 2 * count) * math.log(0.6)
            )
            weight += pauses * math.log(0.2) + (len(words) - pauses) * math.log(0.8) if silence else 0
            states = [2 * names.index(name) + state for name in said for state in (0, 1)]
            for cuts in itertools.combinations(range(1, 7), 2 * count - 1) if "ss" not in said else ():
                totals.append(weight + scores[np.arange(7), np.repeat(states, np.diff([0, *cuts, 7]))].sum())
    loop = graphs.phone_loop_graph(graphs.HmmTopology(names, 2, silence, 0.6, 0.2), lm=lm)
    assert_allclose(recursions(loop.graph, scores), [logsumexp(totals), max(totals)], 1e-5)


def test_a_free_ctc_loop_holds_every_string_of_columns_once():
    scores = noise(5, 12)
    graph = graphs.phone_loop_graph(graphs.CtcTopology([*"abc_Adef ", "<s>", "</s>", "<unk>"], 3, " ")).graph
    assert_allclose(recursions(graph, scores), [logsumexp(scores, 1).sum(), scores.max(1).sum()], 1e-5)


def test_letters_are_aligned_and_decoded_with_their_times(tmp_path):
    tokens = ["-", "|", "A", "L", "'"]
    topology, scores = (
        graphs.CtcTopology(tokens, separator="|"),
        9 * np.eye(5)[[*map(tokens.index, "-AAL-L-|-|LA-")]],
    )
    lm = language.estimate_bigram([["all", "la"], ["al", "a", "zoo"]])
    (tmp_path / "lm.arpa").write_text(language.format_arpa(lm))
    with pytest.warns(UserWarning, match="zoo"):
        decoder = graphs.ngram_graph(tmp_path / "lm.arpa", topology)
    for graph in (decoder, graphs.transcript_graph("all-la!", topology)):
        best = graph.best_path(scores, frame_seconds=0.02)
        assert best.words == [Span("all", 0.02, 0.12), Span("la", 0.2, 0.24)]
        assert best.phones[:3] == [Span("A", 0.02, 0.06), Span("L", 0.06, 0.08), Span("L", 0.1, 0.12)]
    with pytest.raises(InputError, match="too few"):
        graph.best_path(scores[:6], frame_seconds=0.02)
    with pytest.raises(ValueError, match=r"\(T, 5\), not \(13, 4\)"):
        graph.best_path(scores[:, :4], frame_seconds=0.02)


def test_stacked_hmm_transcripts_give_words_as_the_lexicon_spells_them():
    topology, lexicon = graphs.HmmTopology(["A", "B", "SIL"], 2, "SIL"), {"AB": ["A B", "B"], "A": "A"}
    built = [graphs.transcript_graph(text, topology, lexicon) for text in ("Ab, a.", "a")]
    scores = 9 * np.eye(6, dtype=np.float32)[np.array([[2, 3, 3, 4, 5, 0, 1], [4, 5, 0, 0, 1, 0, 0]])]
    paths = jax.jit(jax.vmap(hmm.viterbi))(
        hmm.stack_graphs([one.graph for one in built]), scores, np.array([7, 5])
    )
    first, second = (one.read(hmm.Path(*path), frame_seconds=1) for one, path in zip(built, zip(*paths)))
    assert first.words == [Span("AB", 0, 3), Span("A", 5, 7)] and first.phones[0] == Span("B", 0, 3)
    assert second.words == second.phones == [Span("A", 2, 5)]


def test_a_large_trigram_has_no_dense_graph_unless_it_is_cut_down(monkeypatch):
    monkeypatch.setattr(network, "MOST_EXPANDED_ARCS", 30)
    lm, topology, scores = random_ngram(LEXICON, 3), graphs.CtcTopology("_ab"), noise(5, 3)
    with pytest.raises(InputError, match="3-gram.*order=2"):
        _ = graphs.ngram_graph(lm, topology, LEXICON).graph

    def bigrams(said):
        return sum(lm.log_probability([a], b) for a, b in itertools.pairwise(["<s>", *said, "</s>"]))

    graph = graphs.ngram_graph(lm, topology, LEXICON, order=2).graph
    assert_allclose(recursions(graph, scores)[1], ctc_totals("_ab", scores, bigrams)[1], 1e-5)


def test_lexicons_come_from_paths_and_mappings(tmp_path):
    (tmp_path / "lexicon").write_bytes("thé DH AH0\nthé DH IY1\n".encode("cp1252"))
    lexicon = language.read_lexicon(str(tmp_path / "lexicon"), strip_stress=True, encoding="cp1252")
    (tmp_path / "plain").write_text(language.format_lexicon(lexicon), encoding="utf-8")
    for value in (lexicon, tmp_path / "plain", {"thé": ["DH AH", ["DH", "IY"], "DH IY"]}):
        assert as_lexicon(value) == {"thé": ((("DH", "AH"), 1), (("DH", "IY"), 1))}
    for value in (3, {}, {"a": ""}, {"a": []}, {"a": [1]}, {"a b": "A"}, tmp_path / "absent"):
        with pytest.raises(InputError):
            as_lexicon(value)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: graphs.ctc_graph([1, 0]), "blank=0"),
        (lambda: graphs.ctc_graph([1], length=2), "length 2"),
        (lambda: graphs.ctc_graph([[1, 2]]), r"\(1, 2\)"),
        (lambda: graphs.CtcTopology("_a", 2), "blank=2"),
        (lambda: graphs.CtcTopology({"_": 1, "a": 0}), "list of names"),
        (lambda: graphs.HmmTopology("ab", silence="SIL"), "SIL"),
        (lambda: graphs.transcript_graph("", graphs.HmmTopology("ab")), "empty"),
        (lambda: graphs.transcript_graph("a cab", graphs.CtcTopology("_ab")), "spell cab"),
        (lambda: graphs.transcript_graph("a cab", graphs.CtcTopology("_ab"), LEXICON), "lacks cab"),
        (lambda: graphs.transcript_graph("ab", graphs.CtcTopology("_a"), LEXICON), "phone 'b'"),
        (lambda: graphs.CtcTopology("_aba"), "'a' is given to two columns"),
        (lambda: graphs.phone_loop_graph(graphs.CtcTopology("_a"), lm_weight=0), "not 0"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((InputError, ValueError), match=message):
        mistake()
