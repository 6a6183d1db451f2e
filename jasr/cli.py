"""`jasr VERB`: runs the absl binary of that name."""

import runpy
import sys

import jasr
from jasr.process import tune_process

VERBS = {
    "check": "list every fault of a corpus and its lexicon",
    "train": "train a recogniser, stage by stage",
    "decode": "transcribe audio",
    "align": "find the times of transcripts' words and phones",
    "adapt": "fit a model to a new speaker",
    "lexicon": "learn pronunciations from speech",
    "g2p": "guess pronunciations from spellings",
    "lm": "estimate a language model from text",
    "splice": "teach a model to detect and remove some noises",
    "enhance": "export features with that noise removed",
    "features": "export cepstra, as a Kaldi archive or .npy files",
    "reproduce": "run one of the papers' experiments",
    "sweep": "train a grid of configs, and rank them",
    "benchmark": "time jasr beside its peers",
    "score": "count the errors of hypotheses against references",
}


def main() -> None:
    verb = sys.argv[1] if len(sys.argv) > 1 else ""
    usage = "usage: jasr VERB [--help]\n\n" + "\n".join(f"  {name:10} {job}" for name, job in VERBS.items())
    if verb in VERBS:
        tune_process()  # Before the imports, which it speeds up.
        del sys.argv[1]
        runpy.run_module(f"jasr.experiments.{verb}", run_name="__main__", alter_sys=True)
    elif verb in ("-h", "--help", "help"):
        print(usage)
    elif verb == "--version":
        print(f"jasr {jasr.__version__}")
    else:
        sys.exit(f"error: there is no verb {verb}.\n{usage}" if verb else usage)
