"""Writes the cepstra that a model's SPLICE bank has cleaned, for another recogniser.

jasr enhance --model=DIR --data=DATADIR --output=FILE.ark|DIR
"""

from absl import flags

from jasr.commands import binary
from jasr.commands.features import run_enhance

_MODEL = flags.DEFINE_string("model", None, "A model that `jasr splice` wrote.")
_DATA = flags.DEFINE_string("data", None, "The noisy speech.")
_OUTPUT = flags.DEFINE_string(
    "output", None, "A Kaldi archive if it ends in .ark, else a folder for .npy files."
)
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    run_enhance(model, data, output, _reading())


if __name__ == "__main__":
    binary.run(main)
