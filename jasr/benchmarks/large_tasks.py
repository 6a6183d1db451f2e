"""Tasks far larger than the bundled corpora, made from them by repetition, or synthetic."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

from jasr import Utterance, get_config, load, read_corpus
from jasr.alignment import Aligner
from jasr.benchmarks.commands import trained, training, write_corpus
from jasr.benchmarks.measurement import Bench, Row, measure
from jasr.frontend import read_cepstra
from jasr.runs import data_path
from jasr.runs.corpus_list import read_selected

_CORPUS = "speechocean762"
_RATE = 16_000


def align_an_hour(bench: Bench) -> Iterator[Row]:
    """Aligns an hour of joined test utterances. A word is right if its middle lies in its source utterance."""
    model, spans, seconds = trained(bench, _CORPUS, "tri"), [], 0.0
    with bench.scratch() as scratch:
        folder = Path(scratch)
        with soundfile.SoundFile(folder / "hour.wav", "w", _RATE, 1) as file:
            for utterance in itertools.cycle(read_selected(get_config(_CORPUS).data, "test")):
                samples = utterance.samples(_RATE)
                file.write(samples / 32768)
                spans += [(word, seconds, seconds + len(samples) / _RATE) for word in utterance.words or ()]
                if (seconds := seconds + len(samples) / _RATE) >= 3600:
                    break
        write_corpus(folder, [Utterance("hour", folder / "hour.wav", tuple(span[0] for span in spans))])
        ours = bench.command("align", f"--model={model}", f"--data={folder}", f"--output={folder / 'out'}")
        rows = [line.split() for line in (folder / "out/words.ctm").read_text(encoding="utf-8").splitlines()]
    middles = (float(row[2]) + float(row[3]) / 2 for row in rows)
    placed = sum(start <= middle <= end for middle, (_, start, end) in zip(middles, spans)) / len(spans)
    unsaid = sum(not float(row[3]) for row in rows)
    check = f"{placed:.2%} of {len(spans)} words in their own utterance, {unsaid} marked as not said"
    yield Row("aligning one hour, cold", ours, check=check, agrees=placed >= 0.99)


def train_tenfold(bench: Bench) -> Iterator[Row]:
    """Times training on the corpus and on ten copies of it, each copy with new speaker names."""
    utterances, measured = read_selected(get_config(_CORPUS).data, "train"), []
    for times in (1, 10):
        copies = [
            Utterance(
                f"{copy}-{utterance.id}", utterance.audio, utterance.words, f"{copy}-{utterance.speaker}"
            )
            for copy in range(times)
            for utterance in utterances
        ]
        with bench.scratch() as scratch:
            flag = f"--config.data.train={write_corpus(Path(scratch).resolve(), copies)}"
            measured.append(bench.metered(*training(_CORPUS, Path(scratch, "run"), "sat", flag)))
    (once, _), (tenfold, share) = measured
    check = f"{tenfold.seconds / once.seconds:.1f}× the {once.seconds:.0f} s of once; {share}"
    yield Row(f"{_CORPUS} ten times over, audio to SAT model, cold", tenfold, check=check)


def _custom(workdir: Path, corpus: Path, *flags: str) -> tuple[str, ...]:
    untuned = (f"--config.{stage}.tuning_frames=0" for stage in get_config("custom").stages)
    given = f"--config.data.train={corpus}", "--config.tuning.held_out=0"
    return training("custom", workdir, "sat", *given, *untuned, *flags)


def _aligning(folder: Path, utterances: Sequence[Utterance], joined: int) -> Callable:
    """Returns work that aligns each run of `joined` utterances as one sentence, and counts the aligned frames."""
    model, aligner = load(folder).model, Aligner()
    speech = model.features(read_cepstra(utterances, model.front_end.analysis))
    runs = [speech.take(range(first, first + joined)) for first in range(0, len(speech), joined)]
    words = (
        tuple(word.lower() for utterance in run.utterances for word in utterance.words or ()) for run in runs
    )
    whole = [dataclasses.replace(run.utterances[0], words=text) for run, text in zip(runs, words)]
    speech = type(speech)(whole, [np.concatenate(run.frames) for run in runs])
    return lambda: sum(len(path.entered) for path in aligner.align(model, speech) if path)


def train_long_sentences(bench: Bench) -> Iterator[Row]:
    """Mini LibriSpeech with CMUdict, from the folders `librispeech` and `english` of the corpora."""
    (data := get_config("custom").data).update(corpus="librispeech", train="train-clean-5")
    corpus = data_path(data, "train")
    data.update(corpus="english", lexicon="cmudict.dict")
    flags = f"lexicon={data_path(data, 'lexicon')}", "strip_stress", "unknown_words=garbage"
    with bench.scratch() as scratch:
        ours, share = bench.metered(
            *_custom(Path(scratch), corpus, *(f"--config.data.{flag}" for flag in flags))
        )
        yield Row("mini LibriSpeech, audio to SAT model, cold", ours, check=str(share))
        sample = read_corpus(corpus)[:192]
        (short, frames), (long, same) = (measure(_aligning, Path(scratch, "tri"), sample, n) for n in (1, 4))
    check = f"{long.seconds / short.seconds:.2f}× the time of the same speech in single sentences"
    yield Row("aligning 192 of its sentences, joined in fours", long, check=check, agrees=frames == same)


def train_mandarin(bench: Bench) -> Iterator[Row]:
    """With no lexicon, each of the corpus's characters is a phone, so there are over a thousand phones."""
    (data := get_config("custom").data).update(corpus="synthetic-characters", train="train")
    with bench.scratch() as scratch:
        ours, share = bench.metered(*_custom(Path(scratch), data_path(data, "train")))
    yield Row("an hour of synthetic Mandarin with no lexicon, to SAT model, cold", ours, check=str(share))
