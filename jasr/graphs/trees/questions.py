"""Phone classes found in the data, so that no language needs a phonetician's questions."""

import numpy as np
from jaxtyping import Bool, Float

Sums = Float[np.ndarray, "phones states 1+2*D"]


def gaussian_likelihood(
    sums: Float[np.ndarray, "*batch 1+2*D"], floor: Float[np.ndarray, " D"]
) -> Float[np.ndarray, "*batch"]:
    """The log likelihood, up to a constant per frame, of frames with sums [n, Σx, Σx²] under their ML Gaussian."""
    counts, size = sums[..., 0], len(floor)
    shares = 1 / np.maximum(sums[..., :1], 1e-10)
    # The arithmetic is in place, since it dominates the time to grow a tree. Variances are in units of the floor.
    means, variances = sums[..., 1 : 1 + size] * shares, sums[..., 1 + size :] * shares
    variances -= np.square(means, out=means)
    variances *= 1 / np.float64(floor)
    terms = np.log(np.maximum(variances, 1, out=means), out=means)
    terms += np.minimum(variances, 1, out=variances)
    return -0.5 * counts * (np.einsum("...d->...", terms) + np.log(floor, dtype=np.float64).sum())


def _equally_weighted(sums: Sums) -> Sums:
    """Scales every count to one, so that classes follow how phones sound and not how common they are."""
    pooled = sums.sum(0, keepdims=True)
    # Adding one frame of the pooled data gives unseen phones a mean and a variance.
    sums = sums + pooled / np.maximum(pooled[..., :1], 1e-10)
    return sums / np.maximum(sums[..., :1], 1e-10)


def _pair_losses(sums: Sums, floor: Float[np.ndarray, " D"]) -> Float[np.ndarray, "phones phones states"]:
    """The likelihood that each state loses if two phones merge; infinite for a phone and itself."""
    likelihoods = gaussian_likelihood(sums, floor)
    losses = np.full((len(sums), *sums.shape[:2]), np.inf)
    for phone in range(1, len(sums)):
        merged = gaussian_likelihood(sums[:phone] + sums[phone], floor)
        losses[phone, :phone] = losses[:phone, phone] = likelihoods[:phone] + likelihoods[phone] - merged
    return losses


def _merge_all(
    sums: Sums, losses: Float[np.ndarray, "phones phones"], floor: Float[np.ndarray, " D"]
) -> Bool[np.ndarray, "2*phones-1 phones"]:
    count, sums, losses = len(sums), sums.copy(), losses.copy()
    likelihoods, phones = gaussian_likelihood(sums, floor).sum(-1), np.arange(count)
    clusters, cluster_of = np.eye(2 * count - 1, count, dtype=bool), phones.copy()
    # Each cluster's best partner is kept, so that a merge need not search all pairs.
    partners, live = losses.argmin(1), phones
    for cluster in range(count, len(clusters)):
        gone = partners[kept := live[losses[live, partners[live]].argmin()]]
        clusters[cluster], cluster_of[kept] = clusters[cluster_of[kept]] | clusters[cluster_of[gone]], cluster
        sums[kept] += sums[gone]
        live = live[live != gone]
        pairs = sums[live]
        pairs += sums[kept]
        merged = gaussian_likelihood(pairs, floor).sum(-1)
        # `merged` includes the new cluster paired with itself, which doubles its sums and so its likelihood.
        likelihoods[kept] = merged[live.searchsorted(kept)] / 2
        losses[kept, live] = losses[live, kept] = likelihoods[live] + likelihoods[kept] - merged
        losses[live, gone] = losses[kept, kept] = np.inf
        chosen = partners[live]
        stale = live[(chosen == gone) | (losses[live, kept] <= losses[live, chosen])]
        partners[stale] = losses[stale].argmin(1)
    return clusters


def phone_questions(sums: Sums, floor: Float[np.ndarray, " D"]) -> Bool[np.ndarray, "questions phones"]:
    """Finds the classes of phones that are alike as a whole or in any one state, and returns them sorted."""
    losses = _pair_losses(sums := _equally_weighted(sums), floor)
    views = [slice(None), *(slice(state, state + 1) for state in range(sums.shape[1]))]
    classes = np.concatenate([_merge_all(sums[:, view], losses[..., view].sum(-1), floor) for view in views])
    by_bytes = {members.tobytes(): members for members in classes}
    return np.array([by_bytes[key] for key in sorted(by_bytes)])
