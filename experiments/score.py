"""Counts the errors of hypotheses against references, as sclite does. Lines are "id words", or "words (id)".

jasr score --ref=FILE --hyp=FILE [--unit=word|char] [--baseline=FILE]
jasr score --ref=FILE.stm --hyp=FILE.ctm
jasr score --boundaries --ref=ALIGNMENT --hyp=ALIGNMENT
"""

from absl import flags
from jasr.experiments.support import binary
from jasr.experiments.support.score import are_alignments, run_comparison, run_scoring

from jasr import InputError
from jasr.scoring.error_rate import UNITS

_REF = flags.DEFINE_string("ref", None, "The references, or a corpus that has them.")
_HYP = flags.DEFINE_string("hyp", None, "The hypotheses.")
_UNIT = flags.DEFINE_enum("unit", "word", UNITS, "What to count. Characters leave out the spaces.")
_BASELINE = flags.DEFINE_string("baseline", None, "Other hypotheses, to compare by a paired bootstrap.")
_MATCH_CASE = flags.DEFINE_bool("match_case", False, "Count words that differ only in case as errors.")
_STRIP = flags.DEFINE_bool("strip_punctuation", False, "Leave out punctuation, and split words at hyphens.")
_BOUNDARIES = flags.DEFINE_bool(
    "boundaries",
    False,
    "Compare the times of two alignments: TextGrids, CTMs or TIMIT's files, or folders of them.",
)
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    files = binary.path_of(_REF), binary.path_of(_HYP), binary.optional_path(_BASELINE.value)
    if _BOUNDARIES.value or (not _BOUNDARIES.present and are_alignments(*files[:2])):
        if _MATCH_CASE.value or _UNIT.value == "char":
            raise InputError(
                "alignments are matched by word or phone, in any case. Leave out --match_case and --unit=char."
            )
        run_comparison(*files, ctm_tier=f"{_UNIT.value}s", encoding=_reading()["encoding"])
        return
    options: dict = {flag.name: flag.value for flag in (_UNIT, _MATCH_CASE, _STRIP)}
    run_scoring(*files, _reading()["encoding"], **options)


if __name__ == "__main__":
    binary.run(main)
