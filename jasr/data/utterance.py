"""What every corpus layout is read into."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jasr.data.noise import Noise
from jasr.files.audio import Source, read_audio
from jasr.files.reading import ALL_CHANNELS


@dataclasses.dataclass(frozen=True)
class Utterance:
    id: str
    audio: Path  # Or a file of features, or the file that gave the `command`.
    speaker: str
    words: tuple[str, ...] | None  # None: there is no transcript. Empty: nothing is said.
    start: float = 0.0  # Seconds into the audio.
    end: float | None = None  # None: to the end of the audio.
    channel: int = ALL_CHANNELS
    command: str = ""  # That prints the audio.
    offset: int | None = None  # Of its features in a Kaldi archive.
    # The `file:line` of its transcript, or else of its listing.
    place: str = dataclasses.field(default="", compare=False)
    corpus: str = ""  # Its name under config.data.others, if it is from one of those.
    speed: float = 1.0  # How much faster than recorded it is played.
    noise: Noise | None = None  # To mix in.

    @property
    def source(self) -> Source:
        return self.command or self.audio

    @property
    def is_features(self) -> bool:
        return self.offset is not None or self.audio.suffix.lower() == ".npy"

    @property
    def origin(self) -> tuple:
        """Equal for the same stretch of the same file."""
        return self.source, self.start, self.end, self.channel, self.offset

    def clean_name(self, name: str) -> str:
        """Its id or its speaker, as it was before noise was mixed into a copy."""
        return name.removesuffix(f"@{self.noise.name}") if self.noise else name

    def samples(self, sample_rate: int) -> Float[np.ndarray, " samples"]:
        """As recorded, before any change of speed or noise."""
        return read_audio(self.source, sample_rate, self.start, self.end, self.channel)
