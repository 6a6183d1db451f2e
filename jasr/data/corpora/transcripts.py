"""Transcripts alone, to be scored: a corpus's, or those of a file that names no audio."""

import re
from pathlib import Path

from jasr.data.corpora.layouts import JSON, TABLES, is_listing, is_named_corpus, read_corpus, suffix_of
from jasr.data.corpora.manifests import (
    Record,
    has_fields,
    is_nemo,
    known_fields,
    read_json_records,
    utterances_of,
)
from jasr.data.corpora.names import as_id
from jasr.data.corpora.tables import has_columns, read_bare_transcript_lines, read_table_records
from jasr.data.corpora.toolkits.lhotse import is_lhotse
from jasr.data.corpora.toolkits.nist import COMMENT_MARKS, Lines, read_ctm, read_stm, timed_format
from jasr.data.corpora.toolkits.sphinx import ID_LAST, transcription_rows
from jasr.data.corpora.transcript_paths import with_listed_transcripts
from jasr.data.utterance import Utterance
from jasr.errors import InputError
from jasr.files import Reading
from jasr.files.text import Row, normalized, read_lines, rows_of
from jasr.runtime import listing, warn
from jasr.scoring.transcripts import NistWords, Predicted

Transcripts = dict[str, tuple[str, ...]]

_WITHOUT_AUDIO = ("id", "text")
_PREDICTION = "pred_text"
# An ordinary word, without the digits and separators that ids usually have.
_WORD = re.compile(r"[^\d_/\\.:-]+[.:-]*")


def _rows_of_records(records: list[Record], path: Path, reading: Reading) -> dict[str, Row]:
    rows: dict[str, Row] = {}
    for place, record in records:
        fields = known_fields(record)
        key, text = as_id(str(fields.get("id", ""))), fields.get("text", "")
        if not key or isinstance(text, list | dict):
            raise InputError(f"{place}: this is no transcript. Give an id, and its words as one string.")
        if key in rows:
            raise InputError(f"{place}: the id {key} is already at {rows[key].place}. Keep one of the two.")
        rows[key] = Row(normalized(str(text)), place)
    listed = [Utterance(key, path, tuple(row.text.split()), place=row.place) for key, row in rows.items()]
    followed = with_listed_transcripts(listed, [row.text.strip() for row in rows.values()], path, reading)
    return {
        utterance.id: Row(" ".join(utterance.words or ()), rows[utterance.id].place) for utterance in followed
    }


def _words(rows: dict[str, Row]) -> Transcripts:
    return {key: tuple(row.text.split()) for key, row in rows.items()}


def _of_corpus(path: Path, reading: Reading) -> Transcripts:
    return {
        utterance.id: utterance.words
        for utterance in read_corpus(path, reading)
        if utterance.words is not None
    }


def _with_ids(records: list[Record], path: Path, reading: Reading) -> list[Record]:
    """Gives the records the ids that they would have as a corpus, and sorts them by id."""
    # Drop the texts, or a text that names a file would change the utterance's `place`, which is the key below.
    untold = [
        (place, {name: value for name, value in record.items() if not has_fields([name], ["text"])})
        for place, record in records
    ]
    corpus = utterances_of(untold, path, reading, is_nemo(records))
    by_place = dict(records)
    corpus.sort(key=lambda utterance: utterance.id)
    return [
        (utterance.place, known_fields(by_place[utterance.place]) | {"id": utterance.id})
        for utterance in corpus
    ]


def _of_json(path: Path, reading: Reading) -> Transcripts:
    records, predictions = read_json_records(path, reading), {}
    for place, record in records:
        if isinstance(text := record.get(_PREDICTION), list | dict):
            raise InputError(f"{place}: the {_PREDICTION} is not text. Give its words as one string.")
        if text is not None:
            predictions[place] = tuple(normalized(str(text)).split())
    names = {name for _, record in records for name in record}
    is_bare = has_fields(names, ["id"] if predictions else _WITHOUT_AUDIO) and not has_fields(
        names, ["audio"]
    )
    is_bare = is_bare and not is_lhotse(records)
    if not predictions:
        return _words(_rows_of_records(records, path, reading)) if is_bare else _of_corpus(path, reading)
    records = records if is_bare else _with_ids(records, path, reading)
    untold = [place for place, record in records if "text" not in known_fields(record)]
    rows = _rows_of_records(records, path, reading)
    if not has_fields(names, ["text"]):
        return {key: predictions.get(row.place, ()) for key, row in rows.items()}
    if untold:
        warn(f"there is no text, as on other lines, so the reference is empty: {listing(untold, 3)}")
    return {
        key: Predicted.at(row.place, row.text.split(), predicted=predictions.get(row.place))
        for key, row in rows.items()
    }


def _look_like_words(ids: list[str]) -> bool:
    def is_word(key: str) -> bool:
        return bool(_WORD.fullmatch(key)) and key[1:] in (key[1:].lower(), key[1:].upper())

    # Single letters are plausible ids in a short list.
    are_letters = all(len(key) == 1 and key.isascii() for key in ids)
    return not are_letters and 2 * sum(map(is_word, ids)) > len(ids)


def _of_id_first(lines: Lines, path: Path, reading: Reading) -> Transcripts:
    ids = [line.split(maxsplit=1)[0] for _, line in lines]
    if not _look_like_words(ids):
        return _words(rows_of(lines, path, reading))
    remedy = "If the lines have no ids, number those of both files, as `nl -ba` does."
    try:
        rows = rows_of(lines, path, reading)
    except InputError as error:
        raise InputError(f"{error} {remedy}") from error
    warn(f"the ids in {path} look like words, and ids are not scored: {listing(ids, 3)}. {remedy}")
    return _words(rows)


def _of_lines(path: Path, reading: Reading) -> Transcripts:
    lines = (read_bare_transcript_lines if suffix_of(path) == ".tsv" else read_lines)(path, reading)
    content = [(number, line) for number, line in lines if not line.startswith(COMMENT_MARKS)]
    if name := timed_format(path, content):
        return (read_stm if name == "stm" else read_ctm)(content, path)
    with_id_last = sum(bool(ID_LAST.fullmatch(line)) for _, line in content)
    if suffix_of(path) == ".trn":
        # A few lines without an id are mistakes to report. If most lines lack one, the file has another format.
        is_trn = 2 * with_id_last >= len(content)
    else:
        is_trn = with_id_last == len(content) and len(lines) > 1
    if not is_trn:
        return _of_id_first(lines, path, reading)
    rows = transcription_rows(content, path, reading)
    return {key: NistWords.at(row.place, row.text.split()) for key, row in rows.items()}


def read_any_transcripts(path: Path, reading: Reading) -> Transcripts:
    """Reads transcripts from a corpus, a table or manifest, lines of `id words`, or NIST's TRN, STM or CTM."""
    suffix = "" if path.is_dir() else suffix_of(path)
    if suffix in JSON:
        return _of_json(path, reading)
    if suffix in TABLES and not has_columns(path, reading, ["audio"]):
        if has_columns(path, reading, _WITHOUT_AUDIO):
            return _words(_rows_of_records(read_table_records(path, reading, _WITHOUT_AUDIO), path, reading))
        if suffix == ".csv":
            raise InputError(
                f"{path} has no columns of ids and words. Start it with a header such as `id,text`."
            )
    elif (is_listing(path) and suffix != ".stm") or is_named_corpus(path):
        return _of_corpus(path, reading)
    return _of_lines(path, reading)
