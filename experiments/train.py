"""Trains a recogniser, stage by stage. A rerun resumes.

  jasr train --config=demo|an4|speechocean762 --workdir=DIR [--until=STAGE] [--noevaluate]
  jasr train --config=custom --config.data.train=DATADIR --workdir=DIR

--config.a.b=value overrides a field of the config.
"""

from absl import flags
from jasr.experiments.support import binary
from jasr.experiments.support.profiling import profiling

import jasr
from jasr.process import keep_large_buffers

_config = binary.define_config_flags("A bundled config's name, or a config file.")
_WORKDIR = flags.DEFINE_string("workdir", None, "The folder for models, metrics and results.")
_UNTIL = flags.DEFINE_string("until", None, "The last stage to train.")
_EVALUATE = flags.DEFINE_bool("evaluate", True, "Decode and score the test set after each stage.")
_PROFILE = binary.define_profile_flag()
_join_hosts = binary.define_host_flags()


def main(arguments: list[str]) -> None:
    _join_hosts()
    config, workdir = _config(arguments), binary.path_of(_WORKDIR)
    if "neural" in config.stages:
        keep_large_buffers()
    with profiling(workdir, _PROFILE.value):
        jasr.train(config, workdir=workdir, until=_UNTIL.value, evaluate=_EVALUATE.value, verbose=True)


if __name__ == "__main__":
    binary.run(main)
