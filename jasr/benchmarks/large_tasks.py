"""Tasks far larger than the bundled corpora, made from them by repetition and invention."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

from jasr.benchmarks.commands import seconds_of, trained
from jasr.benchmarks.measurement import Bench, Row
from jasr.data.utterance import Utterance
from jasr.files.atomic import write_text
from jasr.files.audio import read_audio
from jasr.language.arpa import format_arpa
from jasr.language.bigram import estimate_bigram
from jasr.language.lexicon import Lexicon, Pronunciation, format_lexicon
from jasr.language.ngram import BEGIN, END, NgramModel
from jasr.models.model import load_model
from jasr.runs.config import get_config
from jasr.runs.corpus_list import read_selected
from jasr.runs.evaluation import scored
from jasr.runs.workdir import read_transcripts

_CORPUS = "speechocean762"
_RATE, _WORDS, _INVENTED_SENTENCES = 16_000, 20_000, 30_000


def _write_corpus(folder: Path, utterances: Sequence[Utterance]) -> Path:
    columns = {
        "wav.scp": lambda own: own.audio.resolve(),
        "utt2spk": lambda own: own.speaker,
        "text": lambda own: " ".join(own.words),
    }
    for name, value in columns.items():
        write_text(folder / name, "".join(f"{own.id} {value(own)}\n" for own in utterances))
    return folder


def align_an_hour(bench: Bench) -> Iterator[Row]:
    """Test utterances laid end to end. A word is placed well if its middle lies in the utterance that it came from."""
    model, spans, seconds = trained(bench, _CORPUS, "tri"), [], 0.0
    with bench.scratch() as scratch:
        folder = Path(scratch)
        with soundfile.SoundFile(folder / "hour.wav", "w", _RATE, 1) as file:
            for utterance in itertools.cycle(read_selected(get_config(_CORPUS).data, "test")):
                samples = read_audio(utterance.audio, _RATE)
                file.write(samples / 32768)
                spans += [(word, seconds, seconds + len(samples) / _RATE) for word in utterance.words or ()]
                if (seconds := seconds + len(samples) / _RATE) >= 3600:
                    break
        _write_corpus(
            folder, [Utterance("hour", folder / "hour.wav", tuple(span[0] for span in spans), "hour")]
        )
        ours = bench.command("align", f"--model={model}", f"--data={folder}", f"--output={folder / 'out'}")
        rows = [
            line.split() for line in (folder / "out" / "words.ctm").read_text(encoding="utf-8").splitlines()
        ]
    placed = sum(
        start <= float(row[2]) + float(row[3]) / 2 <= end for row, (_, start, end) in zip(rows, spans)
    ) / len(spans)
    yield Row(
        "aligning one hour, cold",
        ours,
        check=f"{placed:.2%} of {len(spans)} words in their own utterance",
        agrees=placed > 0.98,
    )


def _invented_words(lexicon: Lexicon, rng: np.random.Generator) -> Lexicon:
    """Each is the start of one real word and the end of another."""
    real = [entries[0].phones for entries in lexicon.values() if len(entries[0].phones) > 2]
    pairs = rng.integers(len(real), size=(_WORDS - len(lexicon), 2))
    return {
        f"INVENTED{number}": (Pronunciation(real[a][:3] + real[b][-3:]),)
        for number, (a, b) in enumerate(pairs)
    }


def _trigram(sentences: Sequence[Sequence[str]], vocabulary: Sequence[str]) -> NgramModel:
    """Absolute discounting, interpolated with the bigram."""
    bigram = estimate_bigram(sentences, vocabulary)
    successors: dict[tuple[str, str], collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for sentence in sentences:
        marked = (BEGIN, *sentence, END)
        for first, second, word in zip(marked, marked[1:], marked[2:]):
            successors[first, second][word] += 1
    probabilities, backoffs = dict(bigram.probabilities), dict(bigram.backoffs)
    for history, counts in successors.items():
        freed = 0.8 * len(counts) / counts.total()
        backoffs[history] = math.log(freed)
        for word, count in counts.items():
            lower = math.exp(bigram.log_probability(history[1:], word))
            probabilities[*history, word] = math.log((count - 0.8) / counts.total() + freed * lower)
    return NgramModel(probabilities, backoffs)


def decode_20000_words(bench: Bench) -> Iterator[Row]:
    """The real lexicon and text, with invented words and random sentences of them that follow Zipf's law."""
    data, rng, model = get_config(_CORPUS).data, np.random.default_rng(0), trained(bench, _CORPUS, "tri")
    lexicon = load_model(model).lexicon
    invented = _invented_words(lexicon, rng)
    names, shares = np.array(list(invented)), 1 / np.arange(1, len(invented) + 1)
    random_text = rng.choice(names, (_INVENTED_SENTENCES, 8), p=shares / shares.sum()).tolist()
    lm = _trigram(
        [own.words or () for own in read_selected(data, "train")] + random_text, [*lexicon, *invented]
    )
    test = read_selected(data, "test")
    test = [own for own in test if own.speaker == max(test, key=lambda other: len(other.words or ())).speaker]
    with bench.scratch() as scratch:
        folder = _write_corpus(Path(scratch), test)
        write_text(folder / "lexicon.txt", format_lexicon(lexicon | invented))
        write_text(folder / "lm.arpa", format_arpa(lm))
        files = (
            f"--lexicon={folder / 'lexicon.txt'}",
            f"--lm={folder / 'lm.arpa'}",
            f"--output={folder / 'words'}",
        )
        ours = bench.command("decode", f"--model={model}", f"--data={folder}", *files)
        counts = scored({own.id: own.words or () for own in test}, read_transcripts(folder / "words"), "word")
    check = f"{len(lm.probabilities)} n-grams; {counts.errors} errors in {counts.total_tokens} words"
    yield Row(
        f"{seconds_of(test):.0f} s under a 20,000-word trigram, cold",
        ours,
        check=check,
        agrees=counts.rate < 90,
    )


def train_tenfold(bench: Bench) -> Iterator[Row]:
    """Each copy has speakers of its own."""
    utterances, measured = read_selected(get_config(_CORPUS).data, "train"), []
    for times in (1, 10):
        copies = [
            Utterance(f"{copy}-{own.id}", own.audio, own.words, f"{copy}-{own.speaker}")
            for copy in range(times)
            for own in utterances
        ]
        with bench.scratch() as scratch:
            flags = (
                f"--config={_CORPUS}",
                f"--config.data.train={_write_corpus(Path(scratch).resolve(), copies)}",
            )
            measured.append(
                bench.command("train", *flags, f"--workdir={scratch}/run", "--until=sat", "--noevaluate")
            )
    once, tenfold = measured
    yield Row(
        f"{_CORPUS} ten times over, audio to SAT model, cold",
        tenfold,
        check=f"{tenfold.seconds / once.seconds:.1f}× the {once.seconds:.0f} s of once",
    )
