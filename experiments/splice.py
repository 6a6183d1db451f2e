"""Gives a model a bank of SPLICE environments, so that decoding detects the noise and removes it.

jasr splice --model=DIR --data=CLEAN --noise=FOLDER [--snr=10 --snr=20] --output=DIR [--retrain]
jasr splice --model=DIR --data=CLEAN --noisy=DATADIR [--noisy=DATADIR ...] --output=DIR [--retrain]
"""

import math
from pathlib import Path

from absl import flags
from jasr.experiments.support import binary

import jasr
from jasr.methods.splice import add_bank
from jasr.methods.splice.bank import BankSettings
from jasr.runs.stored_models import refuse_overwriting
from jasr.runtime import log

_DEFAULT = BankSettings()
_MODEL = binary.define_model_flag()
_DATA = flags.DEFINE_string("data", None, "Clean speech.")
_NOISE = flags.DEFINE_string("noise", None, "A folder with a recording of each noise, to mix in.")
_SNR = flags.DEFINE_multi_float("snr", [10.0], "A level to mix each noise at, in dB. Repeat it for several.")
_NOISY = flags.DEFINE_multi_string("noisy", [], "The same utterances, recorded at once in one environment.")
_OUTPUT = flags.DEFINE_string("output", None, "The folder for the new model.")
_RETRAIN = flags.DEFINE_bool("retrain", False, "Retrain the Gaussians on enhanced speech. Needs transcripts.")
_COMPONENTS = flags.DEFINE_integer(
    "components", _DEFAULT.components, "The Gaussians in each noise's codebook.", 1, 4096
)
_EM = flags.DEFINE_integer(
    "em_iterations",
    _DEFAULT.em_iterations,
    "EM iterations on each codebook, after quantisation.",
    lower_bound=0,
)
_AFFINE = flags.DEFINE_bool("affine", _DEFAULT.affine, "Give each component a matrix as well as a bias.")
_RULE = flags.DEFINE_enum("rule", _DEFAULT.rule, ["mmse", "map"], "Blend corrections, or take the likeliest.")
_SMOOTHING_HELP = "Follow changing noise over this many frames; 0 for one noise per utterance."
_SMOOTHING = flags.DEFINE_float("smoothing", _DEFAULT.smoothing, _SMOOTHING_HELP, lower_bound=0)
_BLEND_HELP = (
    "For noises that the bank lacks: blend environments, taking an utterance as this many frames. Try 0.5."
)
_BLEND = flags.DEFINE_float("blend", _DEFAULT.blend, _BLEND_HELP, lower_bound=0)
flags.register_validator(_SNR, lambda levels: all(map(math.isfinite, levels)), "--snr must be finite")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    refuse_overwriting(output, model)
    settings = BankSettings._make(
        flag.value for flag in (_COMPONENTS, _EM, _AFFINE, _RULE, _SMOOTHING, _BLEND)
    )
    folders = [Path(path).expanduser() for path in _NOISY.value]
    recorded = [(folder.resolve().name, jasr.read_corpus(folder, **_reading())) for folder in folders]
    sources: dict = {"noises": binary.optional_path(_NOISE.value), "snrs": _SNR.value, "recorded": recorded}
    start, corpus = jasr.load(model).model, jasr.read_corpus(data, **_reading())
    with_bank = add_bank(start, corpus, **sources, settings=settings, retrain=_RETRAIN.value)
    jasr.Recognizer(with_bank).save(output)
    log.info(f"The new model is {output}")


if __name__ == "__main__":
    binary.run(main)
