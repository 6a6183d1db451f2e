"""Trains every trial of a config's sweep, and ranks them on held-out speakers. A rerun resumes.

  jasr sweep --config=demo|an4|speechocean762 --workdir=DIR [--index=N]
  jasr sweep --config=custom --config.data.train=DATADIR --config.sweep.tri.gaussians=2000,4000 --workdir=DIR

--config.a.b=value overrides a field of the config.
"""

from absl import flags
from jasr.experiments.support import binary
from jasr.experiments.support.profiling import profiling

import jasr
from jasr.runs import sweep_trials

_config = binary.define_config_flags("A bundled config's name, or a config file.")
_WORKDIR = flags.DEFINE_string("workdir", None, "The folder that all the trials share.")
_INDEX = flags.DEFINE_integer("index", None, "Run only this trial, counting from 0.", lower_bound=0)
_COUNT = flags.DEFINE_bool("count", False, "Print the number of trials, and run none.")
_PROFILE = binary.define_profile_flag()


def main(arguments: list[str]) -> None:
    if _COUNT.value:
        print(len(sweep_trials(_config(arguments))))
    else:
        config, workdir = _config(arguments), binary.path_of(_WORKDIR)
        with profiling(workdir, _PROFILE.value):
            jasr.sweep(config, workdir, _INDEX.value, verbose=True)


if __name__ == "__main__":
    binary.run(main)
