"""Synthetic speech from eSpeak NG.

The library runs in a child process: it keeps state between utterances that nothing resets, so only a fresh
process repeats its output, and it calls exit() on some errors.
"""

import io
import json
import struct
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from jaxtyping import Float

from jasr.errors import InputError


class Prompt(NamedTuple):
    voice: str  # A language and optionally a variant, as in "en-us+f2".
    text: str
    rate: int = 175  # Words a minute.
    pitch: int = 50  # From 0 to 99.


def speak(prompts: Sequence[Prompt], sample_rate: int, seed: int = 0) -> list[Float[np.ndarray, " samples"]]:
    """One float32 waveform on the 16-bit scale for each prompt."""
    try:
        import espeakng_loader
    except ImportError as error:
        raise InputError(
            'synthetic speech needs eSpeak NG. To install it, run this in the checkout: pip install ".[demo]"'
        ) from error
    worker = Path(__file__).with_name("espeak_worker.py")
    child = subprocess.run(
        [sys.executable, "-I", str(worker), espeakng_loader.get_library_path(), str(seed)],
        cwd=Path(espeakng_loader.get_data_path()).parent,
        input=json.dumps(list(prompts)).encode(),
        capture_output=True,
    )
    if child.returncode:
        *_, reason = child.stderr.decode(errors="replace").splitlines() or [f"exit status {child.returncode}"]
        raise InputError(f"eSpeak NG failed: {reason}. Check the voice's name, or reinstall espeakng-loader.")
    output, waves = io.BytesIO(child.stdout), []
    for _ in prompts:
        rate, size = struct.unpack("ii", output.read(8))
        samples = np.frombuffer(output.read(size), np.int16).astype(np.float32)
        waves.append(soxr.resample(samples, rate, sample_rate))
    return waves
