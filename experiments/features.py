"""Writes a corpus's cepstra, before normalisation and deltas. Any verb reads them back in place of audio.

jasr features --data=DATADIR --output=FILE.ark|DIR [--model=DIR | --config=NAME --config.features.kind=plp]
"""

from absl import flags

from jasr.commands import binary
from jasr.commands.features import run_features

_DATA = flags.DEFINE_string("data", None, "The speech.")
_OUTPUT = flags.DEFINE_string(
    "output", None, "A Kaldi archive if it ends in .ark, else a folder for .npy files."
)
_MODEL = flags.DEFINE_string("model", None, "A model whose settings to use, in place of a config's.")
_CONFIG = flags.DEFINE_string("config", "custom", "A bundled config's name, or a config file.")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    if model := binary.optional_path(_MODEL.value):
        binary.refuse_arguments(arguments)
    source = model or binary.config_of(_CONFIG.value, arguments)
    run_features(source, binary.path_of(_DATA), binary.path_of(_OUTPUT), _reading())


if __name__ == "__main__":
    binary.run(main)
