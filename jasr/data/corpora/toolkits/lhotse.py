"""Lhotse's manifests: cuts, or recordings with their supervisions."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jasr.data.corpora.manifests import RECORDING, Command, Record, RecordingChannel, read_json_records
from jasr.data.corpora.names import as_id
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, Reading
from jasr.files.reading import EACH_CHANNEL

_Fields = dict[str, Any]
# Times from the start of a cut are rounded, to samples or to decimals.
_ROUNDING_SECONDS = 1e-3


def is_lhotse(records: list[Record]) -> bool:
    telltales = {"supervisions", "tracks", "recording_id", "sources"}
    return bool(records) and not telltales.isdisjoint(records[0][1])


def _flattened(recording: _Fields, supervision: _Fields, offset: float) -> _Fields:
    if any(transform["name"] != "Resample" for transform in recording.get("transforms") or ()):
        raise InputError(
            "the recording is to be transformed as it is read. Give a manifest without augmentation."
        )
    wanted = supervision.get("channel", recording["sources"][0]["channels"])
    wanted = wanted if isinstance(wanted, list) else [wanted]
    source = next(source for source in recording["sources"] if wanted[0] in source["channels"])
    if source["type"] not in ("file", "command"):
        raise InputError(f"the audio is of the type {source['type']}. Save it to a file, and list that.")
    is_one_of_several = len(wanted) == 1 < len(source["channels"])
    channel = wanted[0] if len(wanted) == 1 and isinstance(wanted[0], int) else None
    # A supervision may start before its cut or end after it. Its text covers its whole span, so it is not clipped.
    start = offset + supervision.get("start", 0)
    return {
        **{name: supervision.get(name) for name in ("id", "duration", "text", "speaker")},
        "audio": Command(source["source"]) if source["type"] == "command" else source["source"],
        "start": 0.0 if -_ROUNDING_SECONDS < start < 0 else start,
        "channel": source["channels"].index(wanted[0]) if is_one_of_several else ALL_CHANNELS,
        RECORDING: RecordingChannel(as_id(str(recording.get("id", ""))), channel),
    }


def _by_file(recording: _Fields, supervision: _Fields, offset: float, reading: Reading) -> Iterator[_Fields]:
    """An array's channels may lie in separate files. Such a supervision gives the chosen channel, or each."""
    files = {channel: at for at, source in enumerate(recording["sources"]) for channel in source["channels"]}
    wanted = supervision.get("channel", list(files))
    if not isinstance(wanted, list) or len({files[channel] for channel in wanted}) == 1:
        yield _flattened(recording, supervision, offset)
    elif reading.channel == EACH_CHANNEL:
        for channel in wanted:
            names = {
                key: f"{supervision[key]}-ch{channel}" for key in ("id", "speaker") if supervision.get(key)
            }
            yield _flattened(recording, supervision | names | {"channel": channel}, offset)
    elif reading.channel in (*wanted, ALL_CHANNELS):
        # Files are not averaged, since the microphones of an array may be far apart and unsynchronised.
        channel = wanted[0] if reading.channel == ALL_CHANNELS else reading.channel
        yield _flattened(recording, supervision | {"channel": channel}, offset)
    else:
        raise InputError(f"there is no channel {reading.channel}. Choose from {', '.join(map(str, wanted))}.")


def _of_record(record: _Fields, recordings: dict[str, _Fields], reading: Reading) -> Iterator[_Fields]:
    if "sources" in record:
        yield from _by_file(record, {"id": record["id"]}, 0, reading)
    elif "recording_id" in record:
        if record["recording_id"] not in recordings:
            raise InputError(f"the recordings lack {record['recording_id']}. Add it there.")
        yield from _by_file(recordings[record["recording_id"]], record, 0, reading)
    elif "recording" not in record:
        raise InputError("this cut is a mixture, or has no recording. Give plain cuts of audio.")
    else:
        for supervision in record.get("supervisions") or [record | {"start": 0}]:
            yield from _by_file(record["recording"], supervision, record["start"], reading)


def _joined(first: _Fields, second: _Fields) -> _Fields | None:
    """Merges two copies, or touching pieces, of one supervision. Returns None if they are neither."""
    if any(first[name] != second[name] for name in ("audio", "channel", "text", "speaker")):
        return None
    starts = first["start"], second["start"]
    ends = first["start"] + first["duration"], second["start"] + second["duration"]
    if max(starts) > min(ends) + _ROUNDING_SECONDS:
        return None
    return first | {"start": round(min(starts), 8), "duration": round(max(ends) - min(starts), 8)}


def _partner(path: Path, kind: str, partner_kind: str) -> Path | None:
    partner = path.with_name(path.name.replace(kind, partner_kind))
    return partner if partner != path and partner.is_file() else None


def flat_records(records: list[Record], path: Path, reading: Reading) -> list[Record]:
    """Makes a flat record for each supervision. `path` may hold cuts, recordings or supervisions."""
    recordings: list[Record] = []
    if "recording_id" in records[0][1]:
        if not (partner := _partner(path, "supervisions", "recordings")):
            raise InputError(
                f"{path} holds supervisions. Put their recordings beside it, with that word in the name instead."
            )
        recordings = read_json_records(partner, reading)
    elif "sources" in records[0][1] and (partner := _partner(path, "recordings", "supervisions")):
        recordings, records = records, read_json_records(partner, reading)
    by_id = {str(record.get("id")): record for _, record in recordings}
    flat = list[Record]()
    firsts: dict[str, _Fields] = {}
    for place, record in records:
        try:
            for fields in _of_record(record, by_id, reading):
                # A supervision is listed in every cut that it overlaps, so its copies are merged.
                first = firsts.setdefault(fields["id"], fields) if "supervisions" in record else fields
                if first is not fields and fields["id"] and (joined := _joined(first, fields)):
                    first.update(joined)
                else:
                    flat.append((place, fields))
        except InputError as error:
            reading.refuse(f"{place}: {error}")
        except (AttributeError, LookupError, RuntimeError, TypeError):
            reading.refuse(
                f"{place}: a field or channel that Lhotse requires is missing, or of another type. Export it again."
            )
    return flat
