"""What every corpus is read into."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jasr.data.noise import Noise
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, normalized
from jasr.files.audio import Source, Waveform, read_audio
from jasr.files.matrices import MatrixRange


def words_of(text: Any, name: str) -> tuple[str, ...]:
    """Of a string or a sequence of words, read as a file's text is."""
    try:
        return tuple(normalized(text if isinstance(text, str) else " ".join(text)).split())
    except TypeError as error:
        remedy = "Give a string, or a sequence of words"
        raise InputError(f"the transcript {name} is {text!r:.80}. {remedy}.") from error


@dataclasses.dataclass(frozen=True)
class Utterance:
    """A recording, or the stretch of one from `start` to `end` seconds, and what was said in it.

    `audio` is a path, or an array of samples with their `sample_rate`: floats on the scale of ±1, of shape
    [samples] or [samples, channels]. `words` is a string or a sequence of words; None means that there is no
    transcript, and an empty one that nothing is said. Without a `speaker`, the utterance is a speaker by itself.

    >>> Utterance("a1", "a1.wav", "good morning", "ann").words
    ('good', 'morning')
    """

    id: str
    audio: Any  # Becomes a `Waveform` or a Path: of audio, of features, or of the file with the `command`.
    words: tuple[str, ...] | None = None
    speaker: str = ""
    _: dataclasses.KW_ONLY
    sample_rate: int | None = None
    start: float = 0.0
    end: float | None = None
    channel: int = ALL_CHANNELS
    command: str = ""  # That prints the audio.
    offset: int | MatrixRange | None = None  # Of its features in a Kaldi archive.
    place: str = dataclasses.field(default="", compare=False)  # The `file:line` of its transcript or listing.
    corpus: str = ""  # Its name under config.data.others, if it is from one of those.
    speed: float = 1.0  # How much faster than recorded it is played.
    noise: Noise | None = None  # To mix in.
    # Where the corpus names them: its recording's id, and its channel there, which may be a mono file of its own.
    recording: str = dataclasses.field(default="", compare=False)
    recording_channel: int | None = dataclasses.field(default=None, compare=False)
    tier: str = dataclasses.field(default="", compare=False)  # In the TextGrid or subtitles at its `place`.

    def __post_init__(self) -> None:
        # Through `vars`, since the class is frozen.
        fields, words = vars(self), self.words
        fields.update(id=str(self.id), speaker=str(self.id if self.speaker in ("", None) else self.speaker))
        if words is not None and not isinstance(words, tuple):
            fields["words"] = words_of(words, self.id)
        if isinstance(self.channel, str):
            remedy = 'Give a number; for every channel, use jasr.read_corpus(utterances, channel="each")'
            raise InputError(f"the channel of {self.id} is {self.channel!r}. {remedy}.")
        if isinstance(self.audio, str | os.PathLike):
            if self.sample_rate:
                raise InputError(f"{self.audio} is a file, with its own sample rate. Leave out sample_rate.")
            fields["audio"] = self.audio if isinstance(self.audio, Path) else Path(self.audio)
        elif not isinstance(self.audio, Waveform):
            fields["audio"] = Waveform(self.audio, self.sample_rate, f"the array of {self.id}")

    @property
    def source(self) -> Source:
        return self.command or self.audio

    @property
    def is_features(self) -> bool:
        is_npy = isinstance(self.audio, Path) and self.audio.name.lower().endswith(".npy")
        return is_npy or self.offset is not None

    @property
    def origin(self) -> tuple:
        """Equal for the same stretch of the same file."""
        return self.source, self.start, self.end, self.channel, self.offset

    def at_speed(self, speed: float) -> "Utterance":
        """A copy that is played `speed` times as fast. It sounds like another speaker, and is named as one."""
        return dataclasses.replace(
            self, id=f"{self.id}@{speed}", speaker=f"{self.speaker}@{speed}", speed=speed
        )

    def samples(self, sample_rate: int) -> Float[np.ndarray, " samples"]:
        """Mono, on the 16-bit scale, and before any change of speed or noise."""
        return read_audio(self.source, sample_rate, self.start, self.end, self.channel)
