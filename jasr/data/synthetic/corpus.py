"""A small corpus of synthetic connected words, for trying jasr with nothing to download."""

import hashlib
import io
import logging
from collections.abc import Sequence
from pathlib import Path

import filelock
import numpy as np
import soundfile
from jaxtyping import Float

from jasr.data.corpora.toolkits.kaldi import write_kaldi_directory
from jasr.data.synthetic.espeak import Prompt, speak
from jasr.data.synthetic.vocabularies import ENGLISH, Language
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import write_bytes, write_text
from jasr.files.cache import CODE

SAMPLE_RATE = 16000

# eSpeak's variants without echo, whisper, robot effects or missing formants.
TRAIN_VOICES = (
    *("Andrea", "anika", "aunty", "belinda", "linda", "shelby", "steph", "steph2", "Alex", "antonio"),
    *("Diogo", "ed", "Henrique", "Hugo", "iven3", "iven4", "john", "m1", "m4", "m5"),
    *("m6", "m8", "Mario", "max", "michel", "miguel", "Mike", "rob", "sandro", "victor"),
)
TEST_VOICES = ("Annie", "f1", "Denis", "Gene", "m3", "m7", "Nguyen", "quincy")


def write_synthetic_corpus(
    directory: Path,
    language: Language = ENGLISH,
    *,
    seed: int = 0,
    train_voices: Sequence[str] = TRAIN_VOICES,
    test_voices: Sequence[str] = TEST_VOICES,
    utterances_per_voice: int = 16,
    sample_rate: int = SAMPLE_RATE,
    playback: float = 1.0,
) -> None:
    """Writes the Kaldi directories train and test, and any lexicon.txt, unless the same corpus is already there.

    `playback` speeds the recordings up, which raises their formants as a child's are raised.
    """
    splits = {"train": tuple(train_voices), "test": tuple(test_voices)}
    splits = {split: voices for split, voices in splits.items() if voices}
    rates = round(sample_rate / playback), sample_rate
    recipe = CODE, language, seed, splits, utterances_per_voice, rates
    stamp = hashlib.sha256(repr(recipe).encode()).hexdigest()
    marker = directory / ".complete"

    def complete() -> bool:
        return marker.is_file() and marker.read_bytes() == stamp.encode()

    try:
        if complete():  # Before locking, so that a read-only copy works.
            return
        directory.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(directory / ".lock"):
            if complete():
                return
            logging.getLogger("jasr").info(f"Generating synthetic speech in {directory}")
            marker.unlink(missing_ok=True)
            for index, (split, voices) in enumerate(splits.items()):
                rng = np.random.default_rng([seed, index])
                _write_split(directory / split, language, voices, utterances_per_voice, rates, rng)
            if entries := sorted(f"{word.written} {word.phones}\n" for word in language.words if word.phones):
                write_text(directory / "lexicon.txt", "".join(entries))
            write_text(marker, stamp)
    except OSError as error:
        raise InputError(
            f"cannot write the synthetic corpus to {directory}: {error.strerror}. "
            "Choose a writable folder (JASR_CACHE moves the cache)."
        ) from error


def _write_split(
    directory: Path,
    language: Language,
    voices: Sequence[str],
    count: int,
    rates: tuple[int, int],
    rng: np.random.Generator,
) -> None:
    """Writes one split. Speech is sampled at `rates[0]` and labelled as `rates[1]`, which can change its speed."""
    utterances, prompts = [], []
    for voice in voices:
        speaker = voice.lower()
        rate = int(rng.integers(140, 176))
        pitch = int(rng.integers(40, 61))
        for take in range(count):
            words = [language.words[i] for i in rng.integers(len(language.words), size=rng.integers(3, 8))]
            transcript = tuple(language.separator.join(word.written for word in words).split())
            key = f"{speaker}-{take:02d}"
            utterances.append(Utterance(key, Path("wav", f"{key}.wav"), transcript, speaker))
            # A comma makes eSpeak pause.
            spoken = (word.spoken + (", " if rng.random() < 0.12 else " ") for word in words)
            text = "".join(spoken).rstrip(", ")
            faster, higher = rng.integers(-10, 11).item(), rng.integers(-5, 6).item()
            prompts.append(Prompt(f"{language.voice}+{voice}", text, rate + faster, pitch + higher))
    for utterance, speech in zip(utterances, speak(prompts, rates[0], int(rng.integers(2**31)))):
        write_bytes(directory / utterance.audio, _record(speech, rates[1], rng))
    write_kaldi_directory(utterances, directory)


def _record(speech: Float[np.ndarray, " samples"], rate: int, rng: np.random.Generator) -> bytes:
    """A WAV file with silence at both ends, and faint noise, since digital silence has no variance."""
    speech = speech * (rng.uniform(8000, 20000) / np.abs(speech).max(initial=1.0))
    before, after = (rng.uniform(0.15, 0.35, size=2) * rate).astype(int)
    samples = np.pad(speech, (before, after))
    samples = samples + rng.normal(0, rng.uniform(8, 20), len(samples))
    file = io.BytesIO()
    soundfile.write(file, np.rint(samples).astype(np.int16), rate, format="WAV")
    return file.getvalue()
