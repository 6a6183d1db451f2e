"""Trains and decodes on the CPU in the shapes that an accelerator gets, and lowers every kernel that ran."""

import json
import sys
from pathlib import Path

import jax

import jasr
from jasr.runtime import kernels
from tests.test_lowering import faults_in
from tests.tones import neural_config, write_corpus


def main(folder):
    ran = {}

    def record(function, *arguments, **keywords):
        if function is not jax.device_put:
            ran.setdefault(function, (arguments, keywords))
        return function(*arguments, **keywords)

    jax.default_backend = lambda: "tpu"
    kernels.observe(record)
    corpus = write_corpus(folder)
    config = neural_config(corpus, **{"lda_mllt.dim": 8, "lda_mllt.context": 1, "mpe.iterations": 1})
    config.stages, config.neural.epochs = ("mono", "tri", "lda_mllt", "sat", "mpe", "neural"), 30
    network = jasr.train(config, workdir=folder / "run", evaluate=False)
    model, test = jasr.load(folder / "run/mpe"), jasr.read_corpus(corpus / "test")
    references, ways = (
        {said.id: said.words for said in test},
        (model, model.with_search(max_active=256), network),
    )
    model.align_corpus(test)
    errors = sum(jasr.error_rate(references, way.transcribe_corpus(test)).errors for way in ways)
    faults = {}
    for function, (arguments, keywords) in ran.items():
        text = jax.export.export(function, platforms=["tpu", "cuda"])(*arguments, **keywords).mlir_module()
        faults.setdefault(function.__name__, []).extend(faults_in(text))
    print(json.dumps({"errors": errors, "faults": faults}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
