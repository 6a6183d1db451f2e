"""ELAN's annotation files (EAF), through pympi."""

import mimetypes
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from jasr.errors import InputError
from jasr.files import PLAIN, Reading, read_text
from jasr.files.timed.spans import Span
from jasr.files.timed.textgrid import Tier, unused_name

_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_ID = re.compile(r'ANNOTATION_ID="([^"]*)"')


def _filled(slots: Iterable[tuple[str, int | None]], last: int) -> dict[str, int]:
    """A slot that has no time takes that of the one listed before it."""
    return {key: (last := last if time is None else time) for key, time in slots}


def read_eaf(path: Path, reading: Reading = PLAIN) -> list[Tier]:
    """Reads the independent tiers, each named after its participant. The others hold translations and glosses."""
    import pympi

    text = read_text(path, reading)
    lines = {key: number for number, line in enumerate(text.split("\n"), 1) for key in _ID.findall(line)}
    with tempfile.TemporaryDirectory() as folder:
        # pympi takes only the path of a plain file.
        (plain := Path(folder, "plain.eaf")).write_text(re.sub(r"\A\s*<\?xml.*?\?>", "", text), "utf-8")
        try:
            eaf = pympi.Eaf(str(plain), suppress_version_warning=True)
            # ELAN's times count from the point at which the first linked recording is set to start.
            origin = sum(int(media.get("TIME_ORIGIN") or 0) for media in eaf.media_descriptors[:1])
            starts = _filled(eaf.timeslots.items(), 0)
            ends = _filled(reversed(eaf.timeslots.items()), 10**9)
            tiers = list[Tier]()
            for key, (annotations, _, fields, _) in eaf.tiers.items():
                if not fields.get("PARENT_REF"):
                    name = " ".join((fields.get("PARTICIPANT") or key).split())
                    rows = sorted(
                        (
                            starts[start] + origin,
                            ends[end] + origin,
                            label.strip(),
                            lines.get(at, 1),
                        )
                        for at, (start, end, label, _) in annotations.items()
                        if label.strip()
                    )
                    spans = [Span(label, start / 1000, end / 1000) for start, end, label, _ in rows]
                    tiers.append(
                        Tier(
                            unused_name(name, [tier.name for tier in tiers]), spans, [row[3] for row in rows]
                        )
                    )
        except Exception as error:  # pympi raises Exception itself.
            raise InputError(
                f"{path} is damaged or is not ELAN's EAF. Open it in ELAN, and save it again."
            ) from error
    return tiers


def format_eaf(tiers: Mapping[str, Tier], media: Path | None) -> str:
    """Formats tiers that have no overlaps. ELAN has no points, so each becomes an annotation of a millisecond."""
    import pympi

    eaf = pympi.Eaf(author="jasr")
    eaf.remove_tier("default")
    if media:
        kind = mimetypes.guess_type(media.name)[0] or "audio/*"
        eaf.add_linked_file(media.absolute().as_uri(), mimetype=kind)
    for name, tier in tiers.items():
        eaf.add_tier(name := _NOT_XML.sub("", name))
        labels = dict[tuple[int, int], list[str]]()
        for span in tier.spans:
            start = max(0, round(1000 * span.start))
            if (end := start + 1 if tier.is_points else round(1000 * span.end)) > start:
                labels.setdefault((start, end), []).append(_NOT_XML.sub("", span.label))
        for (start, end), together in labels.items():
            eaf.add_annotation(name, start, end, " ".join(together))
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + pympi.Elan.to_string(eaf)
