import pytest


@pytest.fixture
def make(tmp_path):
    """Writes {relative path: text} under tmp_path."""

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path

    return write
