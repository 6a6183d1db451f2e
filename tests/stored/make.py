"""Writes the fixtures of a new format version: python -m tests.stored.make tests/stored/versionN

Never run it over an old folder. Those stand for what users have stored, and every release must open them.
"""

import contextlib
import dataclasses
import os
import sys
from pathlib import Path

import numpy as np
import soundfile

import jasr
from jasr.language import estimate_ngram
from jasr.methods.splice.baselines import SpectralSubtraction
from jasr.methods.splice.noise_training import ClusteredScorer
from jasr.models.storage import load_model, save_model
from tests.tones import RATE, neural_config, tones_config, write_corpus, write_tones


def make_parts():
    """Models with the parts that only a user's calls put there."""
    model, corpus = jasr.load("workdir/tri"), jasr.read_corpus("corpus/train")
    trigram = estimate_ngram([said.words for said in corpus], 3)
    model.with_language(lm=trigram).with_search("beam", beam=20, max_active=512).save("parts/beam")
    model.with_search("exact").save("parts/exact")
    jasr.load("workdir/bpc").with_search("beam", max_active=512).save("parts/predictive_beam")
    front_end = model.model.front_end
    subtraction = SpectralSubtraction(dataclasses.replace(front_end.analysis.options, mel_bins=13))
    save_model(model.model.replace(front_end=front_end.inserting(subtraction, 0)), Path("parts/subtraction"))


def make():
    corpus = write_corpus(Path("corpus"))
    write_tones(corpus / "other", 1, 3, seed=2)
    (corpus / "noises").mkdir()
    soundfile.write(corpus / "noises/hiss.flac", 1e-3 * np.random.default_rng(0).normal(size=RATE), RATE)
    config = tones_config(corpus, **{"lda_mllt.dim": 8, "lda_mllt.context": 1, "mpe.iterations": 1}).unlock()
    config.stages = ("mono", "tri", "splice", "lda_mllt", "normalized", "sat", "bpc", "mpe")
    config.data.others.other = {
        **{
            name: config.data[name]
            for name in ("corpus", "select", "most_speakers", "strip_stress", "encoding", "channel")
        },
        **{"train": str(corpus / "other"), "lexicon": "", "in_domain": False},
    }
    config.features.normalize, config.data.unknown_words = "two_means", "guess"
    config.splice.update(noises=str(corpus / "noises"), snrs=(25.0,))
    config.splice.bank.update(components=4, affine=True)
    config.bpc.update(conditions="speaker", factors=1, iterations=2, nbest=3)
    jasr.train(config, workdir=Path("workdir"))
    jasr.load(Path("workdir/sat")).adapt(corpus / "test/s10", None, unknown_words="skip").save(
        Path("adapted")
    )
    spoken = jasr.read_corpus(corpus / "test/s10")
    jasr.write_alignments(
        jasr.load("workdir/tri").align_corpus(spoken, unknown_words="skip"), "alignments", spoken
    )
    jasr.train(neural_config(corpus, stages=("mono", "sat", "neural"), **{"neural.epochs": 30})).save(
        "neural"
    )

    # Clustered states, with two like instances of each.
    model = load_model(Path("workdir/tri"))
    twice = model.gmm._make(np.repeat(field, 2, 0) for field in model.gmm)
    instances = np.arange(2 * model.tree.size).reshape(-1, 2)
    save_model(model.replace(scorer=ClusteredScorer(twice, instances)), Path("clustered"))

    config = tones_config(corpus, stages=("mono",)).unlock()
    config.sweep = {"mono": {"iterations": (4, 5)}}
    jasr.sweep(config, Path("sweep"))
    make_parts()
    # Nothing reads these back.
    for pattern in ("*.html", "*.png", ".jasr.lock"):
        for path in Path().rglob(pattern):
            path.unlink()


if __name__ == "__main__":
    os.mkdir(sys.argv[1])
    with contextlib.chdir(sys.argv[1]):
        make()
