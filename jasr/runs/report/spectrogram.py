"""Pictures of speech."""

import io

import numpy as np
from jaxtyping import Float


def log_spectrogram(
    samples: Float[np.ndarray, " samples"], size: int, shift: int
) -> Float[np.ndarray, "T bins"]:
    """Log power of samples on the 16-bit scale. A `size` of about 8 ms shows formants and not harmonics.

    Each window is centred on its `shift` samples, so the picture spans the same time as the sound.
    """
    before = max(0, size - shift) // 2
    emphasized = np.pad(np.diff(samples, prepend=samples[:1]), (before, size - before - 1))
    windows = np.lib.stride_tricks.sliding_window_view(emphasized, size)[::shift]
    return np.log1p(np.abs(np.fft.rfft(windows * np.hanning(size), 2 * size)) ** 2)


def heat_map(values: Float[np.ndarray, "T bins"], image_format: str) -> bytes:
    """A grey image, darkest where values are highest. Time runs to the right, and the first bin is at the bottom."""
    import PIL.Image  # Most commands draw nothing.

    low, high = np.quantile(values, [0.2, 0.999])
    darkness = ((values - low) / max(high - low, 1e-6)).clip(0, 1)
    pixels = (255 * (1 - darkness.T[::-1])).astype(np.uint8)
    PIL.Image.fromarray(pixels).save(image := io.BytesIO(), image_format)
    return image.getvalue()
