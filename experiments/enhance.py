"""Writes the cepstra that a model's SPLICE bank has cleaned, for another recogniser.

jasr enhance --model=DIR --data=DATADIR --output=FILE.ark|DIR
"""

from absl import flags
from jasr.experiments.support import binary
from jasr.experiments.support.features import write_features

import jasr
from jasr.frontend import read_cepstra
from jasr.methods.splice.bank import Bank

_MODEL = binary.define_model_flag("A model that `jasr splice` wrote.")
_DATA = flags.DEFINE_string("data", None, "The noisy speech.")
_OUTPUT = flags.DEFINE_string("output", None, "A Kaldi archive if it ends in .ark, else a folder of .npy.")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    front_end = jasr.load(model).model.front_end
    if not (bank := front_end.find(Bank)):
        raise jasr.InputError(f"{model} has no bank of environments. Give it one with `jasr splice`.")
    corpus = jasr.read_corpus(data, **_reading())
    write_features(bank.apply(read_cepstra(corpus, front_end.analysis.uncut)), output, corpus)


if __name__ == "__main__":
    binary.run(main)
