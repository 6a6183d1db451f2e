"""Adapts a model to a speaker: to the transcripts if the data has `text`, else to what it recognises.

jasr adapt --model=DIR --data=DATADIR --output=DIR [--method=mllr+map]
"""

from absl import flags
from jasr.experiments.support import binary

import jasr
from jasr.methods.adaptation import METHODS, Adapter
from jasr.runs.stored_models import refuse_overwriting
from jasr.runtime import log

_MODEL = binary.define_model_flag()
_DATA = flags.DEFINE_string("data", None, "The speech to adapt to.")
_OUTPUT = flags.DEFINE_string("output", None, "The folder for the adapted model.")
_METHOD = flags.DEFINE_enum(
    "method", None, list(METHODS), "The default is mllr+map, or mllr with no transcripts."
)
_TAU = flags.DEFINE_float("tau", Adapter.tau, "The weight of MAP's prior, in frames.", lower_bound=0)
_DOMINANT_SHARE = flags.DEFINE_float(
    "dominant_share",
    Adapter.dominant_share,
    "The share of Gaussians that RTMPE takes as dominant. 0 uses the paper's thresholds.",
)
_UNKNOWN_WORDS = binary.define_unknown_words_flag("skip")
_reading = binary.define_reading_flags()


def main(arguments: list[str]) -> None:
    binary.refuse_arguments(arguments)
    model, data, output = map(binary.path_of, (_MODEL, _DATA, _OUTPUT))
    refuse_overwriting(output, model)
    recognizer, corpus = jasr.load(model), jasr.read_corpus(data, **_reading())
    options = dict(tau=_TAU.value, unknown_words=_UNKNOWN_WORDS.value, dominant_share=_DOMINANT_SHARE.value)
    recognizer.adapt(corpus, _METHOD.value, **options).save(output)
    log.info(f"The adapted model is {output}")


if __name__ == "__main__":
    binary.run(main)
