"""Writes a corpus's cepstra, before normalisation and deltas. Any verb reads them back in place of audio.

jasr features --data=DATADIR --output=FILE.ark|DIR [--model=DIR | --config=NAME --config.features.kind=plp]
"""

from absl import flags
from jasr.experiments.support import binary
from jasr.experiments.support.features import write_features

import jasr
from jasr.frontend import analysis_for, read_cepstra
from jasr.runs.config_checks import check_values

_DATA = flags.DEFINE_string("data", None, "The speech.")
_OUTPUT = flags.DEFINE_string("output", None, "A Kaldi archive if it ends in .ark, else a folder of .npy.")
_MODEL = binary.define_model_flag("A model whose settings to use, in place of a config's.")
_CONFIG = flags.DEFINE_string("config", "custom", "A bundled config's name, or a config file.")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    output = binary.path_of(_OUTPUT)
    corpus = jasr.read_corpus(binary.path_of(_DATA), **_reading())
    if _MODEL.value:
        binary.refuse_arguments(arguments)
        analysis = jasr.load(_MODEL.value).model.front_end.analysis
    else:
        config = binary.config_of(_CONFIG.value, arguments)
        check_values(config)
        analysis = analysis_for(config.features, corpus)
    write_features(read_cepstra(corpus, analysis.uncut), output, corpus)


if __name__ == "__main__":
    binary.run(main)
