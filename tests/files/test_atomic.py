import errno
import os

import pytest

from jasr.errors import InputError
from jasr.runtime.atomic import write_bytes, write_text


def test_makes_folders_replaces_and_leaves_nothing_else(tmp_path):
    path = tmp_path / "a" / "b" / "f"
    write_text(path, "a longer old text")
    write_text(path, "你好\n")
    assert path.read_bytes() == "你好\n".encode()
    assert os.listdir(path.parent) == ["f"]


@pytest.mark.parametrize(
    "fault, raised", [(OSError(errno.ENOSPC, "full"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch, fault, raised):
    def fail(descriptor):
        raise fault

    write_bytes(tmp_path / "f", b"old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_bytes(tmp_path / "f", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"f": b"old"}


def test_writes_through_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "target")
    write_bytes(tmp_path / "link", b"new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "target").read_bytes() == b"new"


def test_writes_into_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_bytes(tmp_path / "pipe", b"new")
        assert reader.read() == b"new"


def test_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot write"):
        write_bytes(tmp_path, b"")
