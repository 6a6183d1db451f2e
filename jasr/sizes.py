"""The sizes of batches and blocks: those that suit each backend, and the few that arrays are padded to."""

from typing import NamedTuple

import jax


class Sizes(NamedTuple):
    """A CPU is fastest on small pieces of work that fit its cache, and an accelerator on large ones.

    Each size is for one device. A size of 0 means that the work is not divided.
    """

    # Cepstra: the tiles of 64 frames in a call.
    cepstra_tiles: int
    # Scoring every tied state: the states and the frames in one matrix product.
    scored_states: int
    scored_frames: int
    # Scoring some tied states: whether groups of states are scored in turn, and not all at once.
    scores_in_turn: bool
    # The beam search: the most utterances in a batch, and the HMMs that an inner loop visits at a time.
    beam_batch: int
    beam_block: int
    # Alignment in bands: the segments of 64 states in a call.
    band_segments: int
    # Sums over the phone loop: the windows of frames that run side by side.
    loop_windows: int
    # Statistics: the blocks of frames in one step, for Gaussians and for transforms.
    gaussian_blocks: int
    transform_blocks: int
    # Training a network: the chunks whose gradient is computed in one call.
    network_chunks: int


_CPU = Sizes(16, 8, 512, True, 1, 512, 16, 8, 16, 1, 4)
_ACCELERATOR = Sizes(128, 256, 0, False, 256, 0, 256, 64, 1024, 64, 0)


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def sizes() -> Sizes:
    return _CPU if is_cpu() else _ACCELERATOR


def round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


def power_of_two(number: int, least: int = 1) -> int:
    return max(least, 1 << (max(int(number), 1) - 1).bit_length())


def bucket(number: int, least: int) -> int:
    """Rounds up to 1, 1.5, 2, 3, 4, 6... times `least`: twice the shapes of `power_of_two`, but half its padding."""
    top = power_of_two(number, least)
    return top * 3 // 4 if top > least and number <= top * 3 // 4 else top
