"""Several baseforms for one word, kept if they raise the likelihood of tokens that were not used to choose them."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jasr.methods.lexicon.baseform_search import Units

# A baseform's probability, relative to the word's commonest.
Variants = dict[Units, float]
Table = Mapping[Units, Float[np.ndarray, " K"]]
TokenMask = Bool[np.ndarray, " K"]

_LEAST_TOKENS = 4


def entry_score(entry: Variants, table: Table) -> float:
    """Scores an entry as a search would, with each token taking its best baseform."""
    scores = [table[units] + np.log(probability) for units, probability in entry.items()]
    return float(np.max(scores, 0).sum())


def held_out_tokens(speakers: Sequence[str]) -> TokenMask:
    """Marks the tokens of every third speaker, or every third token if there are too few speakers."""
    names, numbers = np.unique(speakers, return_inverse=True)
    return (numbers if len(names) >= 3 else np.arange(len(speakers))) % 3 == 1


def _shares(scores: Float[np.ndarray, "V K"]) -> Float[np.ndarray, " V"]:
    return (np.bincount(scores.argmax(0), minlength=len(scores)) + 1) / (scores.shape[1] + len(scores))


def with_variants(entry: Variants, table: Table, held_out: TokenMask, most: int, min_gain: float) -> Variants:
    """Adds baseforms from `table` greedily, up to `most`, while each gains `min_gain` per held-out token."""
    if len(entry) >= most or min(held_out.sum(), (~held_out).sum()) < _LEAST_TOKENS:
        return entry
    candidates, scores = list(table), np.array(list(table.values()))
    chosen = [candidates.index(units) for units in entry]

    def held_out_score(rows: list[int]) -> float:
        priors = np.log(_shares(scores[rows][:, ~held_out]))[:, None]
        return float(np.logaddexp.reduce(scores[rows][:, held_out] + priors).mean())

    while len(chosen) < most:
        best = int(np.maximum(scores, scores[chosen].max(0))[:, ~held_out].sum(1).argmax())
        if best in chosen or not held_out_score([*chosen, best]) > held_out_score(chosen) + min_gain:
            break
        chosen.append(best)
    if len(chosen) == len(entry):
        return entry
    shares = _shares(scores[chosen])
    return {candidates[row]: round(float(share / shares.max()), 4) for row, share in zip(chosen, shares)}
