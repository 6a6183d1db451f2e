"""Counts the errors of hypotheses against references. Both files have lines of "id words".

jasr score --ref=FILE --hyp=FILE [--unit=word|char] [--baseline=FILE]
"""

from absl import flags

from jasr.recipes import binary
from jasr.recipes.results import run_scoring
from jasr.scoring.error_rate import UNITS

_REF = flags.DEFINE_string("ref", None, "The references.")
_HYP = flags.DEFINE_string("hyp", None, "The hypotheses.")
_UNIT = flags.DEFINE_enum("unit", "word", UNITS, "What to count. Characters leave out the spaces.")
_BASELINE = flags.DEFINE_string("baseline", None, "Other hypotheses, to compare by a paired bootstrap.")


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    run_scoring(
        binary.path_of(_REF), binary.path_of(_HYP), _UNIT.value, binary.optional_path(_BASELINE.value)
    )


if __name__ == "__main__":
    binary.run(main)
