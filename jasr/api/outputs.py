"""Writing timed words: one file in the format of its suffix, or a folder with many formats and each status."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from jasr.alignment import Alignment
from jasr.api.annotations import Annotation, Part, format_annotation, format_csv, format_json, format_status
from jasr.api.inputs import Corpus, PathLike, is_path, read_corpus
from jasr.data import Utterance
from jasr.data.corpora.names import as_id
from jasr.data.corpora.timed import read_tiers, seconds_in
from jasr.data.output_formats import ALL_FORMATS, FORMATS, OF_RECORDINGS, file_format, refuse_several
from jasr.data.recordings import Place, places_in_recordings
from jasr.errors import InputError
from jasr.files import (
    Reading,
    file_name,
    output_folder,
    protecting_inputs,
    refuse_file,
    refuse_outputs,
    write_output,
)
from jasr.files.audio.samples import SUFFIXES
from jasr.files.inputs import is_input
from jasr.files.outputs import set_aside_stale, unread_name, written_files
from jasr.files.text import file_of_place
from jasr.files.timed.spans import ALIGNED_SUFFIX, Span, format_ctm
from jasr.files.timed.textgrid import Tier
from jasr.language import Lexicon, format_lexicon
from jasr.runs import alignment_page

_CTMS = ("words.ctm", "phones.ctm")
_JSON = "alignments.json"
_CSV = "alignments.csv"
_PAGE = "review.html"
_GUESSES = "guesses.txt"
_STATUS = "status.tsv"


def _chosen(formats: str | Iterable[str]) -> set[str]:
    chosen = {name.strip().lower() for name in (formats.split(",") if isinstance(formats, str) else formats)}
    if unknown := chosen - set(ALL_FORMATS):
        raise InputError(f"there is no format {min(unknown)!r}. Choose from {', '.join(ALL_FORMATS)}.")
    return chosen


def _media(utterance: Utterance | None) -> Path | None:
    return (
        utterance.audio
        if utterance and isinstance(utterance.source, Path) and not utterance.is_features
        else None
    )


def _has_speaker(utterance: Utterance) -> bool:
    """Whether the corpus names one, or the utterance is one of a recording's channels."""
    return utterance.speaker != utterance.id or utterance.id.endswith(f"-ch{utterance.channel}")


def _written(utterance: Utterance, recording: str) -> tuple[str, str]:
    """The text with its line breaks, unless the words have been changed since, and the speaker's name if it has one."""
    is_current = tuple(" ".join(utterance.lines).split()) == utterance.words
    voice = utterance.tier if as_id(utterance.tier) == utterance.speaker else utterance.speaker
    return "\n".join(utterance.lines) if is_current else " ".join(utterance.words or ()), voice * (
        voice != recording and _has_speaker(utterance)
    )


def _recording_annotation(name: str, members: Sequence[tuple[Utterance, Part]], encoding: str) -> Annotation:
    """Makes a recording's annotation, with its transcript's tiers or else a tier of each speaker's utterances."""
    first, parts = members[0][0], sorted((part for _, part in members), key=lambda part: part.start)
    duration = math.inf if first.is_features else seconds_in(first.source)
    if first.tier:
        tiers, _ = read_tiers(file_of_place(first.place), duration, Reading(encoding))
    else:
        by_speaker: dict[str, list[Span]] = {}
        for utterance, part in members:
            end = part.start + (
                part.alignment.duration if utterance.end is None else utterance.end - utterance.start
            )
            by_speaker.setdefault(part.tier, []).append(
                Span(" ".join(utterance.words or ()), part.start, end)
            )
        tiers = [Tier(speaker, spans, []) for speaker, spans in by_speaker.items()]
    if math.isinf(duration):
        duration = max(part.start + part.alignment.duration for part in parts)
    return Annotation(name, duration, tiers, parts, is_recording=True, media=_media(first))


def _annotations(
    alignments: Mapping[str, Alignment],
    utterances: Mapping[str, Utterance],
    places: Mapping[str, Place],
    by_recording: bool,
    encoding: str,
) -> list[Annotation]:
    annotations, recordings = [], dict[str, list[tuple[Utterance, Part]]]()
    for key, alignment in alignments.items():
        utterance = utterances.get(key)
        recording, _, start = places.get(key, (key, 1, 0.0))
        part = Part(
            key,
            utterance.speaker if utterance else key,
            recording,
            start,
            0.0,
            "",
            alignment,
            *(_written(utterance, recording) if utterance else ()),
        )
        if utterance and (utterance.tier or by_recording):
            tier = utterance.tier or (utterance.speaker if _has_speaker(utterance) else "utterances")
            recordings.setdefault(recording, []).append((utterance, part._replace(start=start, tier=tier)))
        else:
            annotations.append(
                Annotation(
                    key,
                    alignment.duration,
                    [],
                    [part],
                    is_recording=False,
                    media=None if start else _media(utterance),
                )
            )
    if clashes := recordings.keys() & {annotation.name for annotation in annotations if annotation.aligned}:
        raise InputError(
            f"a recording and an utterance are both named {min(clashes)}. Rename one of the two."
        )
    return annotations + [
        _recording_annotation(name, members, encoding) for name, members in recordings.items()
    ]


class _Names:
    """Names output files so that they neither overwrite a transcript nor pass for a recording's transcript."""

    def __init__(self, folder: Path) -> None:
        files = list(folder.glob("*"))
        self.inputs = {file.name.casefold() for file in files if is_input(file)}
        self.recordings = {file.stem.casefold() for file in files if file.suffix.lower() in SUFFIXES}

    def is_beside_audio(self, name: str) -> bool:
        return Path(name).stem.casefold() in self.recordings

    def of(self, annotation: Annotation, suffix: str) -> str:
        stem = file_name(annotation.name)
        # An utterance's TextGrid may lie beside its audio, since readers prefer the original transcript.
        is_harmless = suffix == ".TextGrid" and not annotation.is_recording
        while (stem + suffix).casefold() in self.inputs or (
            not is_harmless and self.is_beside_audio(stem + suffix)
        ):
            stem += ALIGNED_SUFFIX
        return stem + suffix


def _set_aside_earlier(
    folder: Path, names: _Names, annotations: Sequence[Annotation], current: Collection[str]
) -> None:
    """Sets aside stale outputs. A user's file stays, unless it could pass for the result of a failed utterance."""
    kinds, tables = tuple(OF_RECORDINGS.values()), (*_CTMS, _JSON, _CSV, _PAGE, _GUESSES)
    stale = {name for name in written_files(folder) if name.endswith(kinds) or name in tables}
    failed = (names.of(annotation, ".TextGrid") for annotation in annotations if not annotation.aligned)
    stale.update(name for name in failed if not names.is_beside_audio(name))
    stale.update(() if any(annotation.aligned for annotation in annotations) else _CTMS)
    set_aside_stale(folder, stale.difference(current))


@protecting_inputs()
def write_alignments(
    alignments: Mapping[str, Alignment],
    output: PathLike,
    corpus: Corpus | None = None,
    *,
    formats: str | Iterable[str] = FORMATS,
    recording_times: bool = False,
    by_recording: bool = False,
    skipped: Mapping[str, str] | None = None,
    guessed: Lexicon | None = None,
    data: PathLike | None = None,
    encoding: str = "",
) -> None:
    """Writes alignments into one file or a folder, as `jasr align` does.

    If `output` ends in `.TextGrid`, `.eaf`, `.srt`, `.vtt`, `.ctm` or `.json`, only that file is written, and its times
    count from the start of the recording. The first four hold one recording.

    Besides the chosen formats, a folder gets `status.tsv`, which lists the status of every utterance. Utterances that
    were read from one TextGrid or subtitle file are written to one TextGrid, with times from the start of their
    recording.

    The corpus's files are never replaced. Any other file in the way moves to `superseded`, unless it is just as jasr
    wrote it.

    Args:
        alignments: A mapping from ids to alignments, as `align_corpus` returns.
        output: The file to write, or the folder to write into.
        corpus: The corpus that was aligned. `recording_times` and `by_recording` need it.
        formats: Any of `"textgrid"`, `"ctm"`, `"json"`, `"csv"`, `"srt"`, `"html"`, `"vtt"` and `"eaf"`, as a
            sequence or joined by commas. By default, a folder gets all but the last two.
        recording_times: Whether times in the CTM files count from the start of the recording instead of the start of
            the utterance.
        by_recording: Whether to write one TextGrid for each recording, whatever its utterances were read from.
        skipped: The utterances that `read_corpus` left out, with the reasons. They are listed as failed.
        guessed: The pronunciations that `align_corpus` guessed. They are written to `guesses.txt`.
        data: If `corpus` is a list, the Kaldi directory that it was read from, whose tables name the recordings.
        encoding: The encoding of the corpus's text, if it is not UTF-8.
    """
    folder = Path(output).expanduser()
    chosen = _chosen(formats)
    skipped = dict(skipped or {})
    if kind := file_format(folder):
        recording_times = by_recording = bool(corpus)
    else:
        refuse_file(folder)
    if not isinstance(alignments, Mapping):
        raise InputError("the alignments have no ids. Give a mapping from ids, as align_corpus returns.")
    listed = read_corpus(corpus, encoding=encoding, skipped=skipped) if corpus else []
    utterances = {utterance.id: utterance for utterance in listed}
    needs_places = recording_times or by_recording
    if (corpus or needs_places) and (strays := alignments.keys() - utterances.keys()):
        raise InputError(f"the corpus has no utterance {min(strays)}. Give the corpus that was aligned.")
    data = corpus if is_path(corpus) else data
    places = places_in_recordings(
        listed, Path(data).expanduser() if data and needs_places else None, encoding
    )
    unread = {
        key: Alignment([], [], 0.0, "failed", None, why)
        for key, why in skipped.items()
        if key not in alignments
    }
    alignments = {**alignments, **unread}
    annotations = _annotations(alignments, utterances, places, by_recording, encoding)
    aligned = {key: alignment for key, alignment in alignments.items() if alignment.status != "failed"}
    if kind:
        if not aligned:
            reasons = "".join(f"\n  {key}: {each.reason}" for key, each in list(alignments.items())[:20])
            raise InputError(f"no utterance can be aligned, so {folder} is not written. Mend these:{reasons}")
        if kind == "ctm":
            text = format_ctm({key: each.words for key, each in aligned.items()}, places=places or None)
        elif kind == "json":
            text = format_json(annotations)
        else:
            refuse_several(
                [
                    annotation.name
                    for annotation in annotations
                    if annotation.is_recording or annotation.aligned
                ],
                folder,
            )
            text = format_annotation(
                next(annotation for annotation in annotations if annotation.aligned), OF_RECORDINGS[kind]
            )
        return write_output(folder, text)
    names = _Names(folder)
    suffixes = [OF_RECORDINGS[name] for name in OF_RECORDINGS if name in chosen]
    texts = {
        names.of(annotation, end): format_annotation(annotation, end)
        for annotation in annotations
        if annotation.aligned
        for end in suffixes
    }
    for tier in ("words", "phones") if aligned and "ctm" in chosen else ():
        spans = {key: getattr(alignment, tier) for key, alignment in aligned.items()}
        texts[f"{tier}.ctm"] = format_ctm(spans, places=places if recording_times else None)
    if aligned and "json" in chosen:
        texts[_JSON] = format_json(annotations)
    if aligned and "csv" in chosen:
        texts[_CSV] = format_csv(annotations)
    if aligned and "html" in chosen:
        texts[_PAGE] = alignment_page(alignments, listed)
    if guessed:
        texts[unread_name(folder / _GUESSES).name] = format_lexicon(guessed)
    texts[_STATUS] = format_status(alignments)
    refuse_outputs(folder / name for name in texts)
    _set_aside_earlier(folder, names, annotations, texts)
    with output_folder(folder) as write:
        for name, text in texts.items():
            write(name, text)


def write_words(
    words: Mapping[str, Sequence[Span]],
    output: PathLike,
    corpus: Corpus,
    *,
    data: PathLike | None = None,
    encoding: str = "",
) -> None:
    """Writes recognised words with their times into one file, as `jasr decode --output=talk.srt` does.

    Args:
        words: A mapping from ids to timed words, such as the `words` of each best `Transcription`.
        output: The file to write, which ends in `.TextGrid`, `.eaf`, `.srt`, `.vtt`, `.ctm` or `.json`. The first four
            hold one recording. Times count from the start of the recording.
        corpus: The corpus that was decoded.
        data: As in `write_alignments`.
        encoding: The encoding of the corpus's text, if it is not UTF-8.
    """
    if not file_format(output):
        raise InputError(
            f"the suffix of {output} names no format. Give .TextGrid, .eaf, .srt, .vtt, .ctm or .json."
        )
    alignments, recognized = {}, []
    for utterance in (
        utterance for utterance in read_corpus(corpus, encoding=encoding) if utterance.id in words
    ):
        spans = list(words[utterance.id])
        seconds = math.inf if utterance.is_features else seconds_in(utterance.source)
        duration = (utterance.end or seconds) - utterance.start
        duration = max((span.end for span in spans), default=0) if math.isinf(duration) else duration
        alignments[utterance.id] = Alignment(spans, [], duration, "ok", None, "")
        recognized.append(dataclasses.replace(utterance, words=tuple(span.label for span in spans), tier=""))
    write_alignments(
        alignments, output, recognized, data=corpus if is_path(corpus) else data, encoding=encoding
    )
