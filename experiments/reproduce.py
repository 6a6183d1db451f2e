"""Runs a paper's experiment, and prints the counterparts of its tables. A rerun resumes.

  jasr reproduce --config=bpc|subwords|splice|cross_corpus|mpe_adaptation[:demo] --workdir=DIR

--config.a.b=value overrides a field of the config.
"""

from absl import flags
from jasr.experiments.support import binary
from jasr.experiments.support.profiling import profiling

from jasr.papers import run_reproduction

_config = binary.define_config_flags("A paper's config; add :demo to run it on synthetic speech.")
_WORKDIR = flags.DEFINE_string("workdir", None, "The folder for models, metrics and results.")
_PROFILE = binary.define_profile_flag()


def main(arguments: list[str]) -> None:
    config, workdir = _config(arguments), binary.path_of(_WORKDIR)
    with profiling(workdir, _PROFILE.value):
        run_reproduction(config, workdir)


if __name__ == "__main__":
    binary.run(main)
