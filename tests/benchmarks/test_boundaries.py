import pytest
from jasr.third_party import pocketsphinx_peer

import jasr
from jasr import compare_alignments


@pytest.mark.real_data
def test_the_peer_aligns_timits_sentences_as_they_are_written(real_data):
    pytest.importorskip("pocketsphinx")
    corpus = jasr.read_corpus(speaker := real_data / "timit_sample/dr1-fvmh0")
    work = {said.id: (said.samples(16_000), said.words) for said in corpus}
    work["unknown"] = corpus[0].samples(16_000), ("zzzxq",)
    alignments = pocketsphinx_peer.alignment(work)()
    words, phones = compare_alignments(speaker, alignments).values()
    assert "unknown" not in alignments and words.matched == words.tokens and words.mean() < 40
    assert phones.matched > 0.8 * phones.tokens and phones.mean() < 30
