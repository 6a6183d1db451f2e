"""Times jasr beside its peers on the same work, checks that the answers agree, and prints the ratios.

  jasr benchmark [--only=e_step,scoring] [--workdir=DIR]

The peers come with pip install ".[benchmark]", and the corpora are looked for under $JASR_DATA.
Let nothing else run meanwhile.
"""

from absl import flags
from jasr.experiments.support import binary

from jasr.benchmarks import BENCHMARKS, LARGE, run_benchmarks

_ONLY = flags.DEFINE_list("only", [], f"By default {', '.join(BENCHMARKS)}. Others: {', '.join(LARGE)}.")
_WORKDIR = flags.DEFINE_string("workdir", "exp/benchmark", "The folder for benchmarks.json and the models.")


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    run_benchmarks(_ONLY.value, binary.path_of(_WORKDIR))


if __name__ == "__main__":
    binary.run(main)
