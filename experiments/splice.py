"""Gives a model a bank of SPLICE environments, so that decoding detects the noise and removes it.

jasr splice --model=DIR --data=CLEAN --noise=FOLDER [--snr=10 --snr=20] --output=DIR [--retrain]
jasr splice --model=DIR --data=CLEAN --noisy=DATADIR [--noisy=DATADIR ...] --output=DIR [--retrain]
"""

import math
from pathlib import Path

from absl import flags

import jasr
from jasr.commands import binary
from jasr.methods.splice import BankSettings, add_bank
from jasr.runs import refuse_overwriting
from jasr.runtime import log

_DEFAULT = BankSettings()
_MODEL = binary.define_model_flag()
_DATA = flags.DEFINE_string("data", None, "Clean speech.")
_NOISE = flags.DEFINE_string(
    "noise", None, "A folder with a recording of each noise, to mix into the speech."
)
_SNR = flags.DEFINE_multi_float("snr", [10.0], "A level to mix each noise at, in dB. Repeat it for several.")
_NOISY = flags.DEFINE_multi_string(
    "noisy", [], "The same utterances, recorded at the same time in one environment."
)
_OUTPUT = flags.DEFINE_string("output", None, "The folder for the new model.")
_RETRAIN = flags.DEFINE_bool(
    "retrain", False, "Also train the Gaussians on the enhanced speech. Needs transcripts."
)
_COMPONENTS = flags.DEFINE_integer(
    "components", _DEFAULT.components, "Per environment.", lower_bound=1, upper_bound=4096
)
_EM = flags.DEFINE_integer(
    "em_iterations", _DEFAULT.em_iterations, "Of EM, after quantisation.", lower_bound=0
)
_AFFINE = flags.DEFINE_bool("affine", _DEFAULT.affine, "Give each component a matrix as well as a bias.")
_RULE = flags.DEFINE_enum(
    "rule", _DEFAULT.rule, ["mmse", "map"], "Blend all corrections, or take the likeliest."
)
_SMOOTHING = flags.DEFINE_float(
    "smoothing",
    _DEFAULT.smoothing,
    "Follow changing noise over this many frames; 0 for one noise per utterance.",
    lower_bound=0,
)
flags.register_validator(_SNR, lambda levels: all(map(math.isfinite, levels)), "--snr must be finite")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    refuse_overwriting(output, model)
    settings = BankSettings(_COMPONENTS.value, _EM.value, _AFFINE.value, _RULE.value, _SMOOTHING.value)
    recorded = [
        (Path(path).expanduser().resolve().name, jasr.read_corpus(path, **_reading()))
        for path in _NOISY.value
    ]
    sources: dict = {"noises": binary.optional_path(_NOISE.value), "snrs": _SNR.value, "recorded": recorded}
    start, corpus = jasr.load(model).model, jasr.read_corpus(data, **_reading())
    jasr.Recognizer(add_bank(start, corpus, **sources, settings=settings, retrain=_RETRAIN.value)).save(
        output
    )
    log.info(f"The new model is {output}")


if __name__ == "__main__":
    binary.run(main)
