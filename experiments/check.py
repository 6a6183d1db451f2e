"""Lists every fault of a corpus, its lexicon and its language model, and fails if training would suffer.

jasr check --data=DATADIR [--lexicon=FILE] [--lm=ARPA]
"""

from absl import flags
from jasr.experiments.support import binary

import jasr
from jasr.runtime.console import counted

_DATA = flags.DEFINE_string("data", None, "A corpus with transcripts.")
_LEXICON = flags.DEFINE_string("lexicon", None, "A lexicon. Without one, words are spelled in their letters.")
_STRIP_STRESS = flags.DEFINE_bool(
    "strip_stress", False, "Read the lexicon's AH0 as AH, as config.data.strip_stress does."
)
_LM = flags.DEFINE_string("lm", None, "An ARPA language model.")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    files = binary.path_of(_DATA), binary.optional_path(_LEXICON.value), binary.optional_path(_LM.value)
    errors, warnings, summary = jasr.check_corpus(*files, strip_stress=_STRIP_STRESS.value, **_reading())
    faults = [f"warning: {message}" for message in warnings] + [f"error: {message}" for message in errors]
    print(
        *faults,
        f"{summary}; {counted(errors, 'error')}, {counted(warnings, 'warning')}",
        sep="\n",
        flush=True,
    )
    if errors:
        raise jasr.InputError(
            f"the check found {counted(errors, 'error')}. Mend what it lists, and check again."
        )


if __name__ == "__main__":
    binary.run(main)
