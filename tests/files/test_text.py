import gzip

import pytest

from jasr import limits
from jasr.errors import InputError
from jasr.files.reading import Reading
from jasr.files.text import read_lines, read_table

TEXT = "a café\n\n  b 你好 \n"


@pytest.mark.parametrize(
    "raw",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        ("\ufeff" + TEXT).encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("é", "e\u0301").encode(),
        TEXT.replace("  b", "\ufeffb").encode(),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
)
def test_every_saved_form_gives_the_same_numbered_lines(tmp_path, raw):
    (tmp_path / "f").write_bytes(raw)
    assert read_lines(tmp_path / "f") == [(1, "a café"), (3, "b 你好")]


@pytest.mark.parametrize(
    "raw, message",
    [
        ("a\ncafé\n".encode("cp1252"), "f:2: .*--encoding=cp1252"),
        ("a b".encode("utf-16-le"), "NUL"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-6], "truncated"),
        (None, "cannot read"),
    ],
)
def test_unreadable_text_is_refused(tmp_path, raw, message):
    if raw:
        (tmp_path / "f").write_bytes(raw)
    with pytest.raises(InputError, match=message):
        read_lines(tmp_path / "f")


def test_table_keeps_order_and_inner_spaces(tmp_path):
    (tmp_path / "f").write_text("b\tx  y\na\n")
    assert list(read_table(tmp_path / "f").items()) == [("b", "x  y"), ("a", "")]


def test_repeated_id_names_both_lines(tmp_path):
    (tmp_path / "f").write_text("a 1\nb 2\na 3\n")
    with pytest.raises(InputError, match="f:3: the id a is already on line 1"):
        read_table(tmp_path / "f")


@pytest.mark.parametrize(
    "text, saved, given",
    [
        ("café €", "cp1252", "cp1252"),
        ("a 你好", "gbk", "gbk"),
        ("nǐ hǎo", "utf-8", "gbk"),  # Its bytes are valid GBK too.
        ("_ ʃ ½", "utf-8", "cp1252"),
        ("€ “hi”", "cp1252", "cp1252"),
        ("a b", "utf-16-le", "utf-16-le"),
        ("café", "utf-8", "cp1252"),
        ("a 你好", "utf-8", "gbk"),
        ("a 你好", "utf-16", "gbk"),
    ],
)
def test_an_encoding_serves_the_files_that_need_it(tmp_path, text, saved, given):
    (tmp_path / "f").write_bytes(text.encode(saved))
    assert read_lines(tmp_path / "f", Reading(given)) == [(1, text)]


def test_limits(tmp_path, monkeypatch):
    (tmp_path / "f").write_bytes(gzip.compress(b"a\n" + b"x" * limits.LINE_BYTES + b"\nb"))
    assert len(read_lines(tmp_path / "f")) == 3
    (tmp_path / "g").write_bytes(gzip.compress(b"a\n" + b"x" * (limits.LINE_BYTES + 1)))
    with pytest.raises(InputError, match="g:2: the line is over the limit of 8 MiB"):
        read_lines(tmp_path / "g")
    monkeypatch.setattr(limits, "TEXT_BYTES", 1 << 20)
    with pytest.raises(InputError, match="f holds over 1 MiB"):
        read_lines(tmp_path / "f")
