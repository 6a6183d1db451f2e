"""Eq. 6 of Holter and Svendsen for a whole lexicon: each word's entry, from its tokens in aligned speech."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jasr.alignment import Aligner
from jasr.data import FeatureSet
from jasr.decoding import Hypothesis
from jasr.graphs.trees.tree import GARBAGE_PHONE
from jasr.language import Lexicon, Pronunciation
from jasr.methods.lexicon.baseform_search import BaseformSearch, Settings, Word
from jasr.methods.lexicon.tokens import NO_TOKENS, Tokens, word_groups, word_tokens
from jasr.methods.lexicon.variants import Variants, entry_score, held_out_tokens, with_variants
from jasr.models import Model
from jasr.models.scoring import ModelScores
from jasr.runtime import chunks, hosts, listing, log, progress

# Silence and garbage are in no baseform.
_FIRST_UNIT = GARBAGE_PHONE + 1


class Change(NamedTuple):
    """A learned change to one word's entry in the lexicon.

    Attributes:
        entries: The word's new pronunciations.
        tokens: The number of spoken examples of the word that were used.
        gain: The gain in log likelihood over all those examples, or None for a word that had no entry.
    """

    entries: tuple[Pronunciation, ...]
    tokens: int
    gain: float | None


class Update(NamedTuple):
    changes: dict[str, Change]
    searched: int
    fell_back: list[str]

    def applied_to(self, model: Model) -> Model:
        entries = {word: change.entries for word, change in self.changes.items()}
        return model.replace(lexicon=model.lexicon | entries)


def total_score(paths: Sequence[Hypothesis]) -> float:
    """Sums the paths' scores over all hosts, in float64, since a change's gain may be tiny beside the total."""
    return sum(hosts.gather(float(sum(path.score for path in paths))))


class _Units:
    """A model's phones without context. A state's likelihood is the mean over its tied states."""

    def __init__(self, model: Model) -> None:
        self._model, self.states = model, model.tree.roots.shape[1]
        owners = (model.tree.phones - _FIRST_UNIT) * self.states + model.tree.phone_states
        self._columns = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
        self._sizes = np.bincount(owners[self._columns])
        self._firsts = np.cumsum(self._sizes) - self._sizes
        loops = np.add.reduceat(model.loop_probabilities[self._columns], self._firsts) / self._sizes
        self.loops = loops.astype(np.float32).reshape(-1, self.states)
        self._numbers = {phone: number - _FIRST_UNIT for number, phone in enumerate(model.phones)}

    def _pooled(self, scores: Float[np.ndarray, "T columns"]) -> Float[np.ndarray, "T J"]:
        if len(self._columns) == len(self._sizes):
            return scores
        peaks = np.maximum.reduceat(scores, self._firsts, 1)
        sums = np.add.reduceat(np.exp(scores - peaks.repeat(self._sizes, 1)), self._firsts, 1)
        return (peaks + np.log(sums / self._sizes)).astype(np.float32)

    def scores(self, tokens: FeatureSet) -> list[Float[np.ndarray, "T J"]]:
        scores = ModelScores(self._model, tokens)
        groups = chunks(range(len(tokens)), 128)
        matrices = (scores.matrices(group, [self._columns] * len(group)) for group in groups)
        return [self._pooled(rows) for some in matrices for rows in some]

    def entry_of(self, word: str) -> Variants:
        entries = self._model.lexicon.get(word, ())
        return {tuple(self._numbers[phone] for phone in phones): share for phones, share in entries}

    def pronunciations(self, entry: Variants) -> tuple[Pronunciation, ...]:
        spelled = (tuple(self._model.phones[unit + _FIRST_UNIT] for unit in units) for units in entry)
        return tuple(map(Pronunciation, spelled, entry.values()))


def _usable(model: Model, units: _Units, tokens: Tokens, settings: Settings, young: Container) -> Tokens:
    usable = {}
    for word, spoken in tokens.items():
        fitting = np.flatnonzero(model.score_lengths(spoken) >= units.states)
        is_new = word not in model.lexicon or word in young
        # An entry that holds silence or garbage stands for a noise, not for speech.
        is_open = is_new or (len(fitting) >= settings.min_tokens and min(map(min, units.entry_of(word))) >= 0)
        if len(fitting) and is_open:
            # Drop the shortest tokens: a baseform must fit every token, so one misaligned token would cap its length.
            usable[word] = spoken.take(fitting[int(settings.short_tokens * len(fitting)) :])

    return usable


def _of_all_hosts(local: Update, words: Sequence[str]) -> Update:
    """Merges all hosts' updates, in the order of `words`."""
    shares = hosts.gather(local)
    changes = {word: change for share in shares for word, change in share.changes.items()}
    fell_back = {word for share in shares for word in share.fell_back}
    changes = {word: changes[word] for word in words if word in changes}
    return Update(
        changes, sum(share.searched for share in shares), [word for word in words if word in fell_back]
    )


def propose(model: Model, tokens: Tokens, settings: Settings, young: Container[str] = ()) -> Update:
    """Proposes entries that make each word's tokens, scored without context, likelier than the current entries do."""
    units, counts = _Units(model), {word: len(spoken) for word, spoken in tokens.items()}
    search = BaseformSearch(units.loops, settings)
    tokens = _usable(model, units, tokens, settings, young)
    changes, fell_back = {}, []
    groups = word_groups(tokens, [spoken.offsets[-1] for spoken in tokens.values()])
    for names in progress(groups, "baseforms", len(groups)):
        scores = iter(units.scores(sum((tokens[name] for name in names), NO_TOKENS)))
        words = [Word([next(scores) for _ in tokens[name].utterances]) for name in names]
        search.score(words, [units.entry_of(name) for name in names])
        search.run(words)
        fell_back += [name for name, word in zip(names, words) if word.fell_back]
        for name, word in zip(names, words):
            present = units.entry_of(name)
            before = entry_score(present, word.tried) if present else -math.inf
            entry = {word.best: 1.0} if word.total(word.best) > before + word.least_gain else present
            held_out = held_out_tokens([utterance.speaker for utterance in tokens[name].utterances])
            grown = with_variants(entry, word.tried, held_out, settings.variants, settings.variant_gain)
            entry = max(entry, grown, key=lambda candidate: entry_score(candidate, word.tried))
            if entry != present:
                gain = entry_score(entry, word.tried) - before if present else None
                changes[name] = Change(units.pronunciations(entry), counts[name], gain)
    update = _of_all_hosts(Update(changes, len(tokens), fell_back), list(counts))
    if update.fell_back:
        share = f"{len(update.fell_back)} of {update.searched} words"
        named = listing(update.fell_back, 5)
        log.info(f"The exact search outgrew its memory for {share}, which fell back to EMCM: {named}")
    return update


def _without_homophones(lexicon: Lexicon, update: Update) -> Update:
    """Drops changes that create homophones, such as WILL and WELL. Of two clashing changes, the larger gain wins."""
    owners = collections.defaultdict(set)
    for word, entries in lexicon.items():
        for entry in entries:
            owners[entry.phones].add(word)
    refused = set()
    for word, change in sorted(update.changes.items(), key=lambda item: -(item[1].gain or 0)):
        new = [entry.phones for entry in change.entries if word not in owners[entry.phones]]
        # A word with no entry is better off as a homophone than missing.
        if change.gain is not None and any(owners[phones] for phones in new):
            refused.add(word)
            continue
        for phones in new:
            owners[phones].add(word)
    return update._replace(changes={word: new for word, new in update.changes.items() if word not in refused})


def _confirmed(model: Model, speech: FeatureSet, paths: Sequence[Hypothesis], update: Update) -> Update:
    """Measures each change on whole utterances, with contexts and new boundaries, and keeps those that gain."""
    changes = update.changes
    # Each new entry is tried under its word with a leading space, which no real word has.
    competitors = {f" {word}": change.entries for word, change in changes.items() if change.gain is not None}
    trials, utterances = [], []
    for index, utterance in enumerate(speech.utterances):
        words = utterance.words or ()
        for word in dict.fromkeys(word for word in words if f" {word}" in competitors):
            rewritten = tuple(f" {other}" if other == word else other for other in words)
            trials.append((index, word))
            utterances.append(dataclasses.replace(utterance, words=rewritten))
    copies = dataclasses.replace(speech.take(index for index, _ in trials), utterances=utterances)
    realigned = Aligner().align(model.replace(lexicon=model.lexicon | competitors), copies)
    local: dict[str, float] = {}
    for (index, word), again in zip(trials, realigned):
        local[word] = local.get(word, 0.0) + (again.score - paths[index].score if again else -math.inf)
    gains: dict[str, float] = {}
    for words, share in hosts.gather((tuple(local), np.array([*local.values()], np.float64))):
        gains |= {word: gains.get(word, 0.0) + gain for word, gain in zip(words, share.tolist())}
    kept = [word for word in changes if gains.get(word, math.inf) > 0]
    return update._replace(changes={word: changes[word]._replace(gain=gains.get(word)) for word in kept})


def update_lexicon(
    model: Model,
    speech: FeatureSet,
    paths: list,
    aligner: Aligner,
    settings: Settings,
    young: Container = (),
    corpus: FeatureSet | None = None,
) -> tuple[Update, list[Hypothesis]]:
    """Returns the lexicon's changes and the new alignments, whose likelihood is no lower unless words are new.

    New words were aligned as garbage, and get an entry however few their tokens. So do the `young` words,
    which were new in an earlier round. On several hosts `corpus` lists all their utterances.
    """
    proposed = propose(model, word_tokens(model, speech, paths, corpus), settings, young)
    update = _confirmed(model, speech, paths, _without_homophones(model.lexicon, proposed))
    new = {word: change for word, change in update.changes.items() if change.gain is None}
    ranked = sorted(update.changes.keys() - new, key=lambda word: (-(update.changes[word].gain or 0), word))
    while update.changes:
        tried = aligner.align(update.applied_to(model), speech)
        unaligned = [utterance for utterance, path in zip(speech.utterances, tried) if not path]
        unfit = set(
            itertools.chain(
                *hosts.gather([word for utterance in unaligned for word in utterance.words or ()])
            )
        )
        realigned = [path for path in tried if path]
        if not unfit and (new or total_score(realigned) >= total_score(paths)):
            return update, realigned
        if unfit & new.keys() or not ranked:
            new = {word: change for word, change in new.items() if unfit & new.keys() and word not in unfit}
        else:
            # Changes that gain one by one may lose together, so retry with the better half.
            ranked = ranked[: len(ranked) // 2]
        update = update._replace(changes=new | {word: update.changes[word] for word in ranked})
    return update, paths
