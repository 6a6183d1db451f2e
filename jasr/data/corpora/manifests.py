"""Corpora as records of named fields: NeMo's JSON lines, and the rows of a table."""

import collections
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jasr.data.corpora.names import as_id, find_files, ids_of_files
from jasr.data.corpora.toolkits.kaldi import empty_segment
from jasr.data.corpora.toolkits.nemo import within_files
from jasr.data.corpora.transcript_paths import with_listed_transcripts
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, Reading
from jasr.files.audio.commands import REFUSAL, commands_allowed
from jasr.files.text import normalized, numbered_lines, read_text

# The names that each field may have, in order of preference.
FIELDS = {
    "audio": (
        *("audio_filepath", "path", "audio", "wav_filename", "wav", "audio_path", "wav_path", "audio_file"),
        *("audio_filename", "file_path", "filepath", "file_name", "filename", "file"),
    ),
    "text": (
        *("text", "sentence", "transcript", "transcription", "normalized_text", "wrd", "words"),
        *("text_filepath", "text_path", "text_file", "transcript_path", "transcript_file"),
    ),
    "speaker": ("speaker", "speaker_id", "client_id", "spk_id", "spk"),
    "id": ("id", "utterance_id", "utt_id"),
    "start": ("offset", "start", "start_time", "begin"),
    "end": ("end", "end_time", "stop"),
    "duration": ("duration",),
    "channel": ("channel",),
}

# A column with such a word in its name, and such a value, may hold the times of a segment.
_TIME_NAME = re.compile(
    r"start|begin|onset|offset|(?:^|[\W_]|^seg|^t)(?:end|stop)(?:$|[\W_]|time|sec|ms)|^(?:from|to|[tx]m(?:in|ax)|t[012])(?:$|_m?s)"
)
_TIME_VALUE = re.compile(r"(?:\d+:){0,3}\d{1,9}(?:[.,]\d*)?\s*m?s?")

# The line that tells Excel a table's delimiter.
SEPARATOR_HINT = re.compile(r'"?sep=.?"?', re.IGNORECASE)

# A record is its `file:line` and its fields.
Record = tuple[str, dict[str, Any]]


# Under this key, a record may have a `RecordingChannel`.
RECORDING = "recording"


class RecordingChannel(NamedTuple):
    """A recording's id and channel, as Lhotse names them. The channel is None if there are several."""

    recording: str = ""
    channel: int | None = None


class Command(str):
    """A record's audio field that holds a shell command, which prints the audio."""


def field_name(heading: str) -> str:
    return re.sub(r"[\s-]+", "_", heading.strip().lower())


def has_fields(headings: Iterable[str], wanted: Iterable[str]) -> bool:
    names = {field_name(heading) for heading in headings}
    return all(names.intersection(FIELDS[field]) for field in wanted)


def known_fields(record: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the record's recognised fields, renamed to the keys of `FIELDS`."""
    given = {field_name(name): value for name, value in record.items() if value is not None}
    present = {field: [name for name in names if name in given] for field, names in FIELDS.items()}
    return {field: given[names[0]] for field, names in present.items() if names}


def read_json_records(path: Path, reading: Reading) -> list[Record]:
    """Reads JSON lines with one object on each, or one JSON array of objects."""
    text, records = read_text(path, reading), list[tuple[str, Any]]()
    is_array = text.lstrip().startswith("[")
    for number, line in [(0, text)] if is_array else numbered_lines(text):
        try:
            value = json.loads(line)
        except (ValueError, RecursionError) as error:
            reading.refuse(
                f"{path}:{number or getattr(error, 'lineno', 1)}: this is not JSON ({getattr(error, 'msg', error)}). "
                "Write one object on each line."
            )
            continue
        if is_array:
            records += [(f"{path}, entry {index}", entry) for index, entry in enumerate(value, 1)]
        else:
            records.append((f"{path}:{number}", value))
    for place, value in records:
        if not isinstance(value, dict):
            reading.refuse(f"{place}: this is not a JSON object. Write one object on each line.")
    return [(place, value) for place, value in records if isinstance(value, dict)]


def is_nemo(records: Iterable[Record]) -> bool:
    return any("audio_filepath" in record or "audio_filename" in record for _, record in records)


def _number(value: Any, name: str) -> float:
    try:
        # Spreadsheets write the decimal comma of their locale.
        number = float(str(value).replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"the {name} is {value!r}. Give a number, such as 2 or 1.5.")
    return number


def _span(fields: Mapping[str, Any], is_nemo: bool) -> tuple[float, float | None]:
    """Returns a record's start and end. Except in NeMo's manifests, a duration without a start is ignored."""
    start, end = _number(fields.get("start", 0), "start"), None
    if "end" in fields:
        end = _number(fields["end"], "end")
    elif is_nemo and "duration" in fields:
        # NeMo reads to the end of the file unless the duration is positive.
        duration = _number(fields["duration"], "duration")
        end = start + duration if duration > 0 else None
    elif "start" in fields and "duration" in fields:
        end = start + _number(fields["duration"], "duration")
    if start < 0 or (end is not None and end < start and end != -1):
        raise InputError(f"it runs from {start:g} to {end} s. Give seconds with 0 <= start < end.")
    return start, None if end == -1 else end


def _fields(record: Mapping[str, Any], is_nemo: bool) -> dict[str, Any]:
    fields = known_fields(record)
    if not isinstance(fields.get("audio"), str) or not fields["audio"].strip() or "\0" in fields["audio"]:
        raise InputError("there is no audio path. Give one, under a name such as audio_filepath or path.")
    if isinstance(fields.get("text"), list | dict):
        raise InputError("the transcript is not text. Give its words as one string.")
    fields["is_segment"] = "start" in fields or "end" in fields
    fields["start"], fields["end"] = _span(fields, is_nemo)
    fields["channel"] = int(_number(fields.get("channel", ALL_CHANNELS), "channel"))
    named = record.get(RECORDING)
    fields["recording"], fields["recording_channel"] = (
        named if isinstance(named, RecordingChannel) else RecordingChannel()
    )
    return fields


def _refuse_unused_times(records: Sequence[Record]) -> None:
    """Without its times, each segment would get the whole recording."""
    for place, record in records:
        given = {field_name(name): value for name, value in record.items() if value is not None}
        used = [next((name for name in FIELDS[field] if name in given), "") for field in ("start", "end")]
        # With both times given, only a competitor for the same field is in doubt.
        competitors = (*FIELDS["start"], *FIELDS["end"]) if all(used) else [*filter(_TIME_NAME.search, given)]
        for name in (name for name in given if name not in used and name in competitors):
            if _TIME_VALUE.fullmatch(str(given[name])):
                raise InputError(
                    f"{place}: the column {name} looks like a time, and would not be used. If it bounds the speech in "
                    "the audio file, name the times start and end, in seconds. Otherwise delete the column."
                )


def _segment_id(stem: str, start: float) -> str:
    return f"{as_id(stem)}-{round(start * 1000):08d}"


def utterances_of(
    records: Sequence[Record], path: Path, reading: Reading, is_nemo: bool = False
) -> list[Utterance]:
    """Converts records to utterances, whose audio may be a `Command` to run.

    A record with no id is named after its file, and also after its start if several records share that file.
    """
    usable, empty = list[Record](), dict[str, str]()
    _refuse_unused_times(() if is_nemo else records)
    for place, record in records:
        try:
            fields = _fields(record, is_nemo)
            if isinstance(fields["audio"], Command) and not commands_allowed():
                raise InputError(f"this {REFUSAL}")
        except InputError as error:
            reading.refuse(f"{place}: {error}")
            continue
        if fields["start"] == fields["end"]:
            key = as_id(str(fields.get("id", ""))) or _segment_id(Path(fields["audio"]).stem, fields["start"])
            empty[key] = empty_segment(place, key, fields["start"])
        else:
            usable.append((place, fields))
    reading.skip(empty)
    if reading.findings and any(str(fields.get("speaker", "")).strip() for _, fields in usable):
        reading.findings.names_speakers = True
    files = find_files([normalized(fields["audio"]).strip() for _, fields in usable], path)
    uses, utterances = collections.Counter(files), []
    for (place, fields), file, stem in zip(usable, files, ids_of_files(files)):
        named = stem if uses[file] == 1 else _segment_id(stem, fields["start"])
        key = as_id(str(fields.get("id", ""))) or named
        is_command = isinstance(fields["audio"], Command)
        words = tuple(normalized(str(fields["text"])).split()) if "text" in fields else None
        speaker = as_id(str(fields.get("speaker", ""))) or key
        audio, command = (path.absolute(), str(fields["audio"])) if is_command else (file, "")
        part = {name: fields[name] for name in ("start", "end", "channel", "recording", "recording_channel")}
        utterances.append(Utterance(key, audio, words, speaker, command=command, place=place, **part))
    if is_nemo:
        utterances = within_files(utterances, [fields["is_segment"] for _, fields in usable], reading)
    firsts = {utterance.origin: utterance for utterance in reversed(utterances)}
    warnings = [
        f"{utterance.place} has the same audio as {first.place}. For parts of a file, give start and end."
        for utterance in utterances
        if (first := firsts[utterance.origin]).id != utterance.id
        # Different speakers may share a segment, since two people may speak at once.
        and (utterance.end is None or utterance.speaker in (first.speaker, utterance.id))
    ]
    reading.warn_of_each(warnings)
    texts = [normalized(str(fields.get("text", ""))).strip() for _, fields in usable]
    return with_listed_transcripts(utterances, texts, path, reading)
