"""Transcripts alone, to be scored: a corpus's, or those of a file that names no audio."""

from pathlib import Path

from jasr.data.corpora.layouts import JSON, TABLES, is_listing, read_corpus, suffix_of
from jasr.data.corpora.lhotse import is_lhotse
from jasr.data.corpora.manifests import Record, has_fields, known_fields, read_json_records
from jasr.data.corpora.names import as_id
from jasr.data.corpora.sphinx import ID_LAST, transcription_rows
from jasr.data.corpora.tables import has_columns, read_table_records
from jasr.errors import InputError
from jasr.files import Reading
from jasr.files.text import Row, normalized, read_lines, rows_of

_WITHOUT_AUDIO = ("id", "text")


def _rows_of_records(records: list[Record]) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for place, record in records:
        fields = known_fields(record)
        key, text = as_id(str(fields.get("id", ""))), fields.get("text", "")
        if not key or isinstance(text, list | dict):
            raise InputError(f"{place}: this is no transcript. Give an id, and its words as one string.")
        if key in rows:
            raise InputError(f"{place}: the id {key} is already at {rows[key].place}. Keep one of the two.")
        rows[key] = Row(normalized(str(text)), place)
    return rows


def _rows(path: Path, reading: Reading) -> dict[str, Row] | None:
    """None for a corpus."""
    suffix = suffix_of(path)
    if path.is_dir():
        return None
    if suffix in JSON:
        records = read_json_records(path, reading)
        names = {name for _, record in records for name in record}
        is_bare = has_fields(names, _WITHOUT_AUDIO) and not has_fields(names, ["audio"])
        return _rows_of_records(records) if is_bare and not is_lhotse(records) else None
    if suffix in TABLES:
        if has_columns(path, reading, ["audio"]):
            return None
        if has_columns(path, reading, _WITHOUT_AUDIO):
            return _rows_of_records(read_table_records(path, reading, _WITHOUT_AUDIO))
        if suffix == ".csv":
            raise InputError(
                f"{path} has no columns of ids and words. Start it with a header such as `id,text`."
            )
    elif is_listing(path):
        return None
    lines = read_lines(path, reading)
    is_trn = all(ID_LAST.fullmatch(line) for _, line in lines) and (len(lines) > 1 or suffix == ".trn")
    return (transcription_rows if is_trn else rows_of)(lines, path, reading)


def read_any_transcripts(path: Path, reading: Reading) -> dict[str, tuple[str, ...]]:
    """Of a corpus, a table or manifest of ids and texts, or lines of `id words` or of sclite's `words (id)`."""
    rows = _rows(path, reading)
    if rows is None:
        utterances = read_corpus(path, reading)
        return {utterance.id: utterance.words for utterance in utterances if utterance.words is not None}
    return {key: tuple(row.text.split()) for key, row in rows.items()}
