"""Splitting millions of lines into fields, with a Python string only for each distinct one."""

import numpy as np
from jaxtyping import Int, Shaped

_MASKS = np.array([(1 << 8 * size) - 1 for size in range(9)], np.uint64)
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], np.uint64)


def distinct_fields(
    text: str,
) -> tuple[Shaped[np.ndarray, " texts"], Int[np.ndarray, " fields"], Int[np.ndarray, " lines"]]:
    """Splits lines into fields. Returns a table of texts, each field's index in it, and each line's field count.

    A text may occur in the table more than once. Only spaces and tabs separate fields: any other white space, such as a
    no-break space, is part of a field.
    """
    content = b"\n" + text.encode(errors="surrogatepass") + b"\n" + b" " * 16
    raw = np.frombuffer(content, np.uint8)
    is_gap = (is_break := raw == ord("\n")) | (raw == ord(" ")) | (raw == ord("\t"))
    starts, ends = (1 + np.flatnonzero(is_gap[1:] != is_gap[:-1])).reshape(-1, 2).T.copy()
    sizes, lengths = np.diff(np.searchsorted(starts, np.flatnonzero(is_break))), ends - starts
    # To find duplicates, hash each field's first 16 bytes as two integers. The table keeps one field for each hash.
    eights = np.ndarray(len(raw) - 7, "<u8", content, strides=(1,))
    numbers = np.arange(len(starts))
    low, high = (eights[starts + skipped] & _MASKS[np.clip(lengths - skipped, 0, 8)] for skipped in (0, 8))
    bits = max(len(starts), 1).bit_length()
    cells = ((low * _MIXERS[0] + high * _MIXERS[1]) >> np.uint64(64 - bits)).astype(np.intp)
    table = np.zeros(1 << bits, np.intp)
    table[cells] = numbers
    twins = table[cells]
    is_twin = (low[twins] == low) & (high[twins] == high) & (lengths[twins] == lengths) & (lengths <= 16)
    twins = np.where(is_twin, twins, numbers)
    is_kept = twins == numbers
    # Select the kept fields' bytes, each with the separator after it, so that one `split` makes all the strings.
    kept = np.repeat(
        np.append(False, np.stack([is_kept, 0 * is_kept], 1)) > 0,
        np.diff(np.stack([starts, ends + 1], 1).ravel(), prepend=0, append=len(raw)),
    )
    texts = np.where(is_gap, ord(" "), raw)[kept].tobytes().decode(errors="surrogatepass").split(" ")[:-1]
    return np.array(texts, object), (np.cumsum(is_kept) - 1)[twins], sizes
