"""The sizes of batches and blocks: those that suit each backend, and the few that arrays are padded to."""

from typing import NamedTuple

import jax


class Sizes(NamedTuple):
    """A CPU is fastest on small pieces of work that fit its cache, and an accelerator on large ones.

    These defaults are a CPU's. Each size is for one device, and 0 means that the work is not divided.
    """

    # Cepstra: the tiles of 64 frames in a call.
    cepstra_tiles: int = 16
    # Scoring every tied state: the states and the frames in one matrix product.
    scored_states: int = 8
    scored_frames: int = 512
    # Scoring with no search: the chunks of 64 frames in a call.
    scored_chunks: int = 16
    # The beam search: the most utterances in a batch, and the HMMs that an inner loop visits at a time.
    beam_batch: int = 1
    beam_block: int = 512
    # The exact search: the most utterances in a batch that shares a graph, and the states in one of stacked graphs.
    shared_batch: int = 16
    stacked_states: int = 1 << 12
    # The least arcs into a state, and the least states, that a stacked graph is padded to. An accelerator spends less
    # on padding than on compiling another shape.
    least_fan_in: int = 4
    least_states: int = 128
    # Alignment: the band's segments of 64 states in a call, and the segments of frames whose boundaries are refined.
    band_segments: int = 16
    boundary_segments: int = 16
    # Sums over the phone loop: the windows of frames that run side by side.
    loop_windows: int = 8
    # Statistics: the blocks of frames in one step, for Gaussians and for transforms.
    gaussian_blocks: int = 16
    transform_blocks: int = 1
    # Training a network: the chunks whose gradient is computed in one call.
    network_chunks: int = 4


_CPU = Sizes()
_ACCELERATOR = Sizes(
    cepstra_tiles=128,
    scored_states=256,
    scored_frames=0,
    scored_chunks=128,
    beam_batch=256,
    beam_block=0,
    shared_batch=256,
    stacked_states=1 << 16,
    least_fan_in=16,
    least_states=1024,
    band_segments=256,
    boundary_segments=256,
    loop_windows=256,
    gaussian_blocks=1024,
    transform_blocks=64,
    network_chunks=0,
)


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
