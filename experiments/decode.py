"""Transcribes audio, or a CTC network's scores, as lines of "id words".

jasr decode --model=DIR (--data=DATADIR | AUDIO...) [--lm=ARPA] [--nbest=N] [--ctm=FILE] [--output=FILE]
jasr decode --tokens=FILE (--data=DATADIR | SCORES.npy...) [--lm=ARPA] [--nbest=N] [--ctm=FILE] [--output=FILE]
"""

from pathlib import Path
from typing import Any

from absl import flags
from jasr.experiments.support import binary
from jasr.experiments.support.decode import decode_scores, run_decoding

_MODEL = binary.define_model_flag()
_DATA = flags.DEFINE_string("data", None, "A corpus to transcribe, in place of audio files.")
_LEXICON = flags.DEFINE_string(
    "lexicon", None, "A lexicon in the model's phones, which replaces the model's."
)
_LM = flags.DEFINE_string("lm", None, "An ARPA language model, in place of the model's own.")
_WORDS = flags.DEFINE_string(
    "words", None, "A file of words to add, one on each line, with or without phones."
)
_UNKNOWN_WORDS = flags.DEFINE_enum(
    "unknown_words",
    "skip",
    ["skip", "guess"],
    "What to do with the language model's words that the lexicon lacks.",
)
_GUESSES = flags.DEFINE_string(
    "guesses", None, "A file for the guessed pronunciations; by default beside --output."
)
_SEARCH = flags.DEFINE_enum(
    "search", None, ["exact", "beam"], "By default exact, unless the vocabulary is large."
)
_BEAM = flags.DEFINE_float("beam", None, "The beam search's width, in the language model's nats.")
_MAX_ACTIVE = flags.DEFINE_integer("max_active", None, "The most phones that the beam search keeps at once.")
_LATTICE_BEAM = flags.DEFINE_float("lattice_beam", None, "How far behind the best a lattice's paths may be.")
_LATTICES = flags.DEFINE_string("lattices", None, "A folder for the word lattices.")
_LATTICE_FORMAT = flags.DEFINE_enum(
    "lattice_format", "slf", ["slf", "kaldi"], "HTK's files, or Kaldi's text archive."
)
_MBR = flags.DEFINE_bool("mbr", False, "Give the words of minimum Bayes risk, not the likeliest sentence.")
_LM_WEIGHT = flags.DEFINE_float(
    "lm_weight", None, "The language model's weight, in place of the tuned one.", 1e-3, 1e3
)
_PENALTY = flags.DEFINE_float(
    "penalty", None, "The penalty for each word, in place of the tuned one.", -1e3, 1e3
)
_UNIT = flags.DEFINE_enum("unit", "word", ["word", "phone"], "What to recognise.")
_MLLR = flags.DEFINE_bool("mllr", False, "Decode once more, with the means adapted to each speaker.")
_KEEP_NOISE = flags.DEFINE_bool(
    "keep_noise", False, "Give words even for what sounds like nothing but noise."
)
_NBEST = flags.DEFINE_integer(
    "nbest", 0, "Print this many hypotheses for each utterance, as JSON lines.", lower_bound=0
)
_RESCORE = flags.DEFINE_string("rescore", None, "An ARPA model of any order that re-ranks the hypotheses.")
_CTM = flags.DEFINE_string("ctm", None, "A file for the words' times and confidences.")
_RECORDING_TIMES = flags.DEFINE_bool(
    "recording_times", False, "In CTMs, give recordings' ids and times, not segments'."
)
_OUTPUT = flags.DEFINE_string(
    "output", None, "The file to write. Times go into a .TextGrid, .eaf, .srt, .vtt, .ctm or .json."
)
_SEARCH_FLAGS = _SEARCH, _BEAM, _MAX_ACTIVE, _LATTICE_BEAM
_SHARED_PATHS = _DATA, _LEXICON, _LM, _RESCORE, _OUTPUT, _CTM, _LATTICES
_SHARED_OPTIONS = _LM_WEIGHT, _PENALTY, _MBR, _LATTICE_FORMAT, _NBEST, _RECORDING_TIMES
_ctc_options = binary.define_token_flags(*_SEARCH_FLAGS, *_SHARED_PATHS, *_SHARED_OPTIONS)
_join_hosts = binary.define_host_flags()
_reading = binary.define_reading_flags()


def _values(*holders: flags.FlagHolder) -> dict[str, Any]:
    return {flag.name: flag.value for flag in holders}


def _paths(*holders: flags.FlagHolder) -> dict[str, Any]:
    return {flag.name: binary.optional_path(flag.value) for flag in holders}


def main(arguments: list[str]) -> None:
    if not (ctc := _ctc_options()):
        _join_hosts()
    options: dict[str, Any] = (
        _paths(*_SHARED_PATHS) | _values(*_SHARED_OPTIONS) | {"search": _values(*_SEARCH_FLAGS)}
    )
    if ctc:
        return decode_scores(files=[*map(Path, arguments)], **options, **ctc)
    options |= _paths(_WORDS, _GUESSES) | _values(_UNIT, _MLLR, _KEEP_NOISE, _UNKNOWN_WORDS)
    run_decoding(binary.path_of(_MODEL), audio=[*map(Path, arguments)], **options, **_reading())


if __name__ == "__main__":
    binary.run(main)
