"""Transforms that differ between speakers and phones, as tables that kernels index."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jasr.data.batching import pad_rows
from jasr.frontend.transforms import PhoneTransform
from jasr.numerics import Leaf, einsum, take_rows
from jasr.sizes import power_of_two

Transforms = Sequence[PhoneTransform | None]


class TransformTable(NamedTuple):
    """A table of affine maps x → [x, 1] @ rows, with one map for each transform and class of phones."""

    rows: Float[Leaf, "maps D+1 D"]
    log_determinants: Float[Leaf, " maps"]

    def apply(self, numbers: Int[Array, "*G"], frames: Float[Array, "*G T D"]) -> Float[Array, "*G T D"]:
        rows = take_rows(self.rows, numbers)
        return einsum("...td,...de->...te", frames, rows[..., :-1, :]) + rows[..., -1:, :]


def joint_classes(transforms: Transforms, given: Int[np.ndarray, " phones"]) -> Int[np.ndarray, " phones"]:
    """The coarsest classes of phones that refine both `given` and every transform's classes. Class 0 is the largest."""
    partitions = {each.classes.tobytes(): each.classes for each in dict.fromkeys(filter(None, transforms))}
    _, classes, sizes = np.unique([given, *partitions.values()], False, True, True, axis=1)
    return np.argsort(np.argsort(-sizes, kind="stable"))[classes.ravel()].astype(np.int32)


def transform_table(
    transforms: Transforms, classes: Int[np.ndarray, " phones"], dim: int
) -> tuple[TransformTable, Int[np.ndarray, " U"]]:
    """Returns the table of maps, and each utterance's first index in it. Its map for class c is at that index + c."""
    distinct = {each: number for number, each in enumerate(dict.fromkeys(transforms))}
    phones = np.unique(classes, return_index=True)[1]
    rows = np.tile(np.eye(dim + 1, dim, dtype=np.float32), (len(distinct), len(phones), 1, 1))
    volumes = np.zeros(rows.shape[:2], np.float32)
    for transform, number in distinct.items():
        if transform:
            chosen = transform.classes[phones]
            rows[number], volumes[number] = (
                transform.affine_rows(dim)[chosen],
                transform.log_determinant[chosen],
            )
    # The table is padded to one of a few sizes, since each size is compiled separately.
    size = 32 if volumes.size <= 32 else power_of_two(volumes.size, 256)
    maps = TransformTable(pad_rows(rows.reshape(-1, dim + 1, dim), size), pad_rows(volumes.ravel(), size))
    return maps, len(phones) * np.array([distinct[each] for each in transforms], np.int32)
