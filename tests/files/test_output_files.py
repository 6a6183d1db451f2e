import os

import pytest

import jasr
from jasr.files import write_output
from jasr.language import Pronunciation, format_lexicon, read_lexicon


def backups(folder):
    return [path.read_text() for path in sorted(folder.glob("superseded/*/*"))]


def test_only_the_very_bytes_that_jasr_wrote_are_replaced(tmp_path):
    path = tmp_path / "out"
    for text in ("one", "two"):
        write_output(path, text)
    assert backups(tmp_path) == []
    for text in ("edited", "edited again"):
        path.write_text(text)
        write_output(path, "three")
    assert backups(tmp_path) == ["edited", "edited again"] and path.read_text() == "three"


def test_a_file_that_jasr_happens_to_reproduce_is_still_the_users(tmp_path):
    (tmp_path / "text").write_text("right")
    write_output(tmp_path / "text", "right")
    assert os.listdir(tmp_path) == ["text"]
    write_output(tmp_path / "text", "wrong")
    assert backups(tmp_path) == ["right"]


def test_a_link_is_written_through_and_its_target_is_kept(tmp_path):
    (tmp_path / "gold").mkdir()
    (tmp_path / "gold/text").write_text("mine")
    (tmp_path / "link").symlink_to("gold/text")
    write_output(tmp_path / "link", "new")
    assert (tmp_path / "gold/text").read_text() == "new" and backups(tmp_path / "gold") == ["mine"]


def test_a_pipe_is_written_and_not_recorded(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_output(tmp_path / "pipe", "new")
        assert reader.read() == b"new" and os.listdir(tmp_path) == ["pipe"]


def test_a_damaged_record_vouches_for_nothing(tmp_path):
    write_output(tmp_path / "out", "one")
    (tmp_path / ".jasr-outputs.json").write_text("{")
    for text in ("two", "three"):
        write_output(tmp_path / "out", text)
    assert backups(tmp_path) == ["{", "one"]


def test_a_file_that_cannot_be_kept_is_not_replaced(tmp_path):
    for name in ("out", "superseded"):
        (tmp_path / name).write_text("mine")
    with pytest.raises(jasr.InputError, match="cannot move .*out out of the way"):
        write_output(tmp_path / "out", "new")
    assert (tmp_path / "out").read_text() == (tmp_path / "superseded").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "text", "written"),
    [
        ("a.csv", '=a,"+b,-c",-1.5e3,+2,-2+3,x-y\r@d, =e', "'=a,\"'+b,-c\",-1.5e3,+2,'-2+3,x-y\r'@d,' =e"),
        ("a.TSV", 'a,=b\t"""=c"\t"=d\n', 'a,=b\t"""=c"\t"\'=d\n'),
        ("a.txt", "=a\t-b\n", "=a\t-b\n"),
    ],
)
def test_formulas_are_marked_in_tables_alone(tmp_path, name, text, written):
    write_output(tmp_path / name, text)
    assert (tmp_path / name).read_bytes().decode() == written


def test_marked_cells_read_back_as_they_were(tmp_path):
    lexicon = {word: (Pronunciation(("@", "n"), 1.0),) for word in ("-ing", "'-ing", "'em")}
    write_output(path := tmp_path / "words.tsv", format_lexicon(lexicon))
    assert path.read_text() == "'-ing\t'@ n\n''-ing\t'@ n\n'em\t'@ n\n" and read_lexicon(path) == lexicon
    write_output(path, "=1+1 -a b\nu2 c\n")
    assert jasr.read_transcripts(path) == {"=1+1": ("-a", "b"), "u2": ("c",)}
    path.write_text("ago\t@ g 'oU\nup\t'@ p\n")
    assert read_lexicon(path)["up"][0].phones == ("'@", "p")
