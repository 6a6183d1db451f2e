"""Figures, as PNG files in a workdir."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jasr.files.atomic import write_bytes


@contextlib.contextmanager
def figure(path: Path, panels: int, size: tuple[float, float] = (4.2, 3.6)) -> Iterator[list[Any]]:
    """Yields a row of axes, each `size` inches, and then writes the file. A `$` in a label stays a `$`."""
    import matplotlib  # Slow to load, and most commands draw nothing.
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"text.parse_math": False}):
        canvas = Figure(figsize=(size[0] * panels, size[1]), layout="constrained")
        yield list(canvas.subplots(1, panels, squeeze=False)[0])
        image = io.BytesIO()
        canvas.savefig(image, format="png", dpi=110)
    write_bytes(path, image.getvalue())
