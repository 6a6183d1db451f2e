"""Each message that docs/troubleshooting.md quotes must still be in the source."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = [
    path.read_text(encoding="utf-8") for top in ("jasr", "experiments") for path in (ROOT / top).rglob("*.py")
]


def is_in_source(message):
    """Whether one file has all the fixed parts, which the code may join at the ends of sentences."""
    parts = [part.strip(" .") for part in re.split(r"…|\. ", message)]
    return any(all(part in source for part in parts) for source in SOURCES)


def test_quoted_messages_are_in_the_source():
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    messages = re.findall(r"^> (.*)", page, re.MULTILINE)
    assert len(messages) > 20
    assert [message for message in messages if not is_in_source(message)] == []


def test_a_reworded_message_is_noticed():
    assert is_in_source("another run is using … Wait for it")
    assert not is_in_source("another run is using … Wait until it ends")
