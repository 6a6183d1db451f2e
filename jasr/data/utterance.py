"""`Utterance`, the record that every corpus layout is read into."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jasr.data.noise import Noise
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, normalized
from jasr.files.audio.samples import FeatureArray, Source, Waveform, read_audio
from jasr.files.matrices import MatrixRange, read_matrix


def words_of(text: Any, name: str) -> tuple[str, ...]:
    """Returns the words of a string or a sequence of words, normalised as text from a file is."""
    try:
        return tuple(normalized(text if isinstance(text, str) else " ".join(text)).split())
    except TypeError as error:
        remedy = "Give a string, or a sequence of words"
        raise InputError(f"the transcript {name} is {text!r:.80}. {remedy}.") from error


@dataclasses.dataclass(frozen=True)
class Utterance:
    """A recording, or a segment of one, with its transcript and speaker.

    Attributes:
        id: The utterance's name, which must be unique in its corpus.
        audio: The path of an audio or feature file, or an array of floats on the scale of ±1, of shape `[samples]` or
            `[samples, channels]`. An array of more than two columns that has no `sample_rate` is features, `[T, D]`.
        words: The transcript, given as a string or a sequence of words and stored as a tuple. None means that there is
            no transcript, and an empty transcript means that nothing is said.
        speaker: The speaker's name. By default it is `id`, so the utterance is a speaker by itself.
        sample_rate: The sample rate in Hz, if `audio` is an array. Leave it out for a file.
        start: Where the segment starts in the recording, in seconds.
        end: Where the segment ends, in seconds, or None for the end of the recording.
        channel: The channel to use, counted from 0. By default, the channels are averaged.
        command: A command that writes the audio to its output. `audio` is then the file that lists the command.
        offset: The position of the utterance's features in a Kaldi archive.
        place: The `file:line` of the utterance's transcript or listing, for messages.
        corpus: The name of the utterance's corpus, if that is one of `config.data.others`.
        speed: How many times faster than recorded the audio is played.
        noise: A noise to mix into the audio.
        recording: The recording's id, if the corpus names one.
        recording_channel: The utterance's channel in that recording, if the corpus names one. The channel may be stored
            as a separate mono file. It is a number from 0, or the name that an STM gives it.
        tier: The utterance's tier in the TextGrid, EAF or subtitle file at `place`.
        lines: The transcript's lines, if it has several. Subtitles break where they do.

    Examples:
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
    command: str = ""
    offset: int | MatrixRange | None = None
    place: str = dataclasses.field(default="", compare=False)
    corpus: str = ""
    speed: float = 1.0
    noise: Noise | None = None
    recording: str = dataclasses.field(default="", compare=False)
    recording_channel: int | str | None = dataclasses.field(default=None, compare=False)
    tier: str = dataclasses.field(default="", compare=False)
    lines: tuple[str, ...] = dataclasses.field(default=(), compare=False, repr=False)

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
        elif not self.sample_rate and getattr(self.audio, "ndim", 0) == 2 and self.audio.shape[1] > 2:
            fields["audio"] = FeatureArray(self.audio, f"the array of {self.id}")
        elif not isinstance(self.audio, Waveform):
            fields["audio"] = Waveform(self.audio, self.sample_rate, f"the array of {self.id}")

    @property
    def source(self) -> Source:
        """Where the audio is read from: `command` if there is one, and otherwise `audio`."""
        return self.command or self.audio

    @property
    def is_features(self) -> bool:
        """Whether the utterance is features and not audio: an array of them, a `.npy` file or a Kaldi archive."""
        is_npy = isinstance(self.audio, Path) and self.audio.name.lower().endswith(".npy")
        return is_npy or self.offset is not None or isinstance(self.audio, FeatureArray)

    @property
    def origin(self) -> tuple:
        """A key that is equal for utterances that cover the same segment and channel of the same file."""
        return self.source, self.start, self.end, self.channel, self.offset

    def at_speed(self, speed: float) -> "Utterance":
        """Returns a copy that is played `speed` times as fast, for speed perturbation.

        The copy sounds like another speaker, so both its id and its speaker get the suffix `@speed`.
        """
        return dataclasses.replace(
            self, id=f"{self.id}@{speed}", speaker=f"{self.speaker}@{speed}", speed=speed
        )

    def samples(self, sample_rate: int) -> Float[np.ndarray, " samples"]:
        """Reads the utterance's audio, without applying `speed` or `noise`.

        Args:
            sample_rate: The rate to resample to, in Hz.

        Returns:
            Mono samples on the 16-bit scale, `[samples]`.
        """
        return read_audio(self.source, sample_rate, self.start, self.end, self.channel)


def features_of(utterance: Utterance) -> Float[np.ndarray, "T D"]:
    """Reads an utterance that `is_features`."""
    audio = utterance.audio
    return audio.samples if isinstance(audio, FeatureArray) else read_matrix(audio, utterance.offset)


def without_noise_suffix(name: str, utterance: Utterance) -> str:
    """Returns the id or speaker `name` of a noisy copy as it was before the noise was added."""
    return name.removesuffix(f"@{utterance.noise.name}") if utterance.noise else name


def without_speed_suffix(name: str, utterance: Utterance) -> str:
    """Returns the id or speaker `name` of a copy from `at_speed` as the original has it."""
    return name.removesuffix(f"@{utterance.speed}")
