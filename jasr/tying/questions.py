"""Phone classes found in the data, so that no language needs a phonetician's questions."""

import numpy as np
from jaxtyping import Bool, Float


def gaussian_likelihood(
    sums: Float[np.ndarray, "*batch 1+2*D"], floor: Float[np.ndarray, " D"]
) -> Float[np.ndarray, "*batch"]:
    """The log likelihood, up to a constant per frame, of [n, Σx, Σx²] under their own Gaussian."""
    counts = sums[..., :1]
    means, squares = np.split(sums[..., 1:] / np.maximum(counts, 1e-10), 2, axis=-1)
    variances = squares - means**2
    floored = np.maximum(variances, floor)
    return -0.5 * counts[..., 0] * (np.log(floored) + variances / floored).sum(-1)


def cluster_phones(
    sums: Float[np.ndarray, "phones states 1+2*D"], floor: Float[np.ndarray, " D"]
) -> Bool[np.ndarray, "2*phones-1 phones"]:
    """Every cluster on the way from single phones to one, merging at the least loss of likelihood.

    Phones count equally, so that classes follow how phones sound and not how common they are.
    """
    count = len(sums)
    pooled = sums.sum(0, keepdims=True)
    # One frame of the pooled data places the phones that were never seen.
    sums = sums + pooled / np.maximum(pooled[..., :1], 1e-10)
    sums = sums / np.maximum(sums[..., :1], 1e-10)
    likelihoods = gaussian_likelihood(sums, floor).sum(-1)

    def losses_of(phone: int) -> Float[np.ndarray, " phones"]:
        return likelihoods + likelihoods[phone] - gaussian_likelihood(sums + sums[phone], floor).sum(-1)

    losses = np.array([losses_of(phone) for phone in range(count)])
    np.fill_diagonal(losses, np.inf)
    members, merged = np.eye(count, dtype=bool), np.zeros(count, bool)
    clusters = list(members.copy())
    for _ in range(count - 1):
        kept, gone = divmod(int(losses.argmin()), count)
        sums[kept] += sums[gone]
        members[kept] |= members[gone]
        merged[gone] = True
        likelihoods[kept] = gaussian_likelihood(sums[kept], floor).sum()
        losses[kept] = losses[:, kept] = np.where(merged, np.inf, losses_of(kept))
        losses[gone] = losses[:, gone] = losses[kept, kept] = np.inf
        clusters.append(members[kept].copy())
    return np.array(clusters)


def phone_questions(
    sums: Float[np.ndarray, "phones states 1+2*D"], floor: Float[np.ndarray, " D"]
) -> Bool[np.ndarray, "questions phones"]:
    """Classes of phones that are alike as a whole, or in any one of their states."""
    views = [sums, *(sums[:, [state]] for state in range(sums.shape[1]))]
    return np.unique(np.concatenate([cluster_phones(view, floor) for view in views]), axis=0)
