"""Decodes and aligns spoilt copies of a corpus, and prints how each differs from the plain corpus.

    python -m tests.untidy.measure MODEL CORPUS [--every=N] [--conditions=knock:24,hiss:20] [--save=FILE]

Each utterance is a speaker of its own. `JASR_DATA` holds the folder `noise`. With `--against=FILE`, which an earlier
run saved, each condition is also compared with that run's.
"""

import argparse
import json
import os
import warnings
from pathlib import Path

import numpy as np

import jasr
from tests.untidy.sounds import read_noises, spoilt_corpus, two_talkers

CONDITIONS = "knock:24,cough:24,after_music:5,zeros:30,room:30,talkers:0,talkers:30"
LEVELS = "hiss:40,hiss:30,hiss:20,hiss:10,hiss:5,noise:10"


def corpus_in(condition, corpus, noises=()):
    """Returns the utterances, and the time at which each one's speech starts."""
    if condition.startswith("talkers:"):
        pairs = two_talkers(corpus, float(condition.partition(":")[2]))
        return pairs, {said.id: 0 for said in pairs}
    spoilt, extents = spoilt_corpus(corpus, condition, noises)
    return spoilt, {key: extent[0] for key, extent in extents.items()}


def word_times(recognizer, utterances, starts):
    """The start and end of every word in turn, from the start of its utterance's speech. They are NaN if it failed."""
    aligned = recognizer.align_corpus(utterances)
    return np.vstack(
        [
            np.reshape([word[1:3] for word in aligned[said.id].words], (-1, 2)) - starts[said.id]
            if aligned[said.id].words
            else np.full((len(said.words), 2), np.nan)
            for said in utterances
        ]
    )


def misplaced(times, plain):
    """Counts the words that do not overlap their place in the `plain` alignment."""
    return int((~(np.minimum(times, plain)[:, 1] > np.maximum(times, plain)[:, 0])).sum())


def difference(errors, other):
    return "{:+.2f} [{:+.2f}, {:+.2f}]".format(errors.rate - other.rate, *errors.paired_interval(other))


def main(flags):
    recognizer, corpus = jasr.load(flags.model), jasr.read_corpus(flags.corpus)[:: flags.every]
    noises, heard, plain = read_noises(Path(os.environ["JASR_DATA"]) / "noise"), {}, {}
    earlier = json.loads(flags.against.read_text()) if flags.against else {}
    print(
        "condition, words, errors, difference, not said, misplaced" + ", earlier, difference" * bool(earlier)
    )
    for condition in ["plain", *flags.conditions.split(",")]:
        utterances, starts = corpus_in(condition, corpus, noises)
        references = {said.id: said.words for said in utterances}
        heard[condition] = recognizer.transcribe_corpus(utterances)
        errors = jasr.error_rate(references, heard[condition])
        times = word_times(recognizer, utterances, starts)
        # Two talkers are compared with the first such condition.
        base, places = plain.setdefault(tuple(references), (errors, times))
        unsaid = int((~(times[:, 1] > times[:, 0])).sum())
        cells = [len(times), errors.errors, difference(errors, base), unsaid, misplaced(times, places)]
        if condition in earlier:
            before = jasr.error_rate(references, earlier[condition])
            cells += [before.errors, difference(errors, before)]
        print(condition, *cells, sep=" | ", flush=True)
        if flags.save:
            flags.save.write_text(json.dumps(heard))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "corpus", "--save", "--against"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--conditions", default=f"{CONDITIONS},{LEVELS}")
    warnings.simplefilter("ignore")
    main(parser.parse_args())
