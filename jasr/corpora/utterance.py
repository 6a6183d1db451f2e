"""What every corpus layout is read into."""

import dataclasses
from pathlib import Path

from jasr.corpora.noise import Noise


@dataclasses.dataclass(frozen=True)
class Utterance:
    id: str
    audio: Path
    speaker: str
    words: tuple[str, ...] | None  # None: there is no transcript. Empty: nothing is said.
    start: float = 0.0  # Seconds into the audio.
    end: float | None = None  # None: to the end of the audio.
    corpus: str = ""  # Its name under config.data.others, if it is from one of those.
    speed: float = 1.0  # How much faster than recorded it is played.
    noise: Noise | None = None  # To mix in.
