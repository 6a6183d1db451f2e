"""The corpora that a config lists: finding them, choosing their speakers, and merging their lexicons."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import eq, ge, gt, le, lt, ne
from pathlib import Path

from ml_collections import ConfigDict

from jasr.data import Utterance, catalog
from jasr.data.corpora.channels import on_channels
from jasr.data.corpora.fsdd import DIGIT_PRONUNCIATIONS
from jasr.data.corpora.layouts import read_corpus
from jasr.errors import InputError
from jasr.files import ALL_CHANNELS, Reading, read_table
from jasr.language import NgramModel
from jasr.language.lexicon import Lexicon, Pronunciation, grapheme_lexicon, phones_of, read_lexicon
from jasr.language.ngrams.fitting import predicted_words
from jasr.language.segmentation import segment
from jasr.language.spelling import Speller, commonest_spellings, with_whole_tags, without_punctuation
from jasr.runtime import listing, log
from jasr.training.data import MAIN

_COMPARISONS = {">=": ge, "<=": le, "==": eq, "!=": ne, ">": gt, "<": lt}


def corpus_sections(data: ConfigDict) -> dict[str, ConfigDict]:
    return {MAIN: data, **dict(data.others.items())}


def reading_for(section: ConfigDict, name: str = MAIN) -> Reading:
    prefix = "--config.data." if name == MAIN else f"--config.data.others.{name}."
    return Reading(section.encoding, section.channel, prefix)


def data_path(section: ConfigDict, field: str) -> Path:
    """Resolves a path that a field of `config.data` holds.

    Args:
        section: `config.data`, or an entry of `config.data.others`.
        field: The field's name, such as `"train"` or `"lexicon"`.

    Returns:
        The path. If `section.corpus` names a corpus, a relative path is taken from that corpus's folder, unless it
        exists only in the current directory.
    """
    path = Path(section[field]).expanduser()
    if not section.corpus or path.is_absolute():
        return path
    within = catalog.inside(section.corpus, path)
    return path if path.exists() and not within.exists() else within


def refuse_missing_downloads(section: ConfigDict, *fields: str) -> None:
    catalog.refuse_missing_downloads(
        section.corpus, [data_path(section, name) for name in fields if section[name]]
    )


def selected_speakers(directory: Path, condition: str, reading: Reading) -> set[str]:
    """Returns the speakers that meet a condition on a table of the directory, such as `spk2age>=18`."""
    parts = re.fullmatch(rf"\s*([\w.]+)\s*({'|'.join(_COMPARISONS)})\s*(\S+)\s*", condition)
    if not parts:
        raise InputError(f"cannot select speakers by {condition!r}. Write a condition like spk2age>=18.")
    name, sign, wanted = parts.groups()
    convert = str if sign in ("==", "!=") else float
    try:
        table = read_table(directory / name, reading)
        return {key for key, value in table.items() if _COMPARISONS[sign](convert(value), convert(wanted))}
    except ValueError as error:
        raise InputError(f"{condition} needs numbers, there and in {directory / name}: {error}.") from error


def read_selected(
    section: ConfigDict, field: str, name: str = MAIN, given: Sequence[Utterance] | None = None
) -> list[Utterance]:
    """Reads a training or test set, keeping the speakers that the config selects.

    Args:
        section: `config.data`, or an entry of `config.data.others`.
        field: `"train"` or `"test"`.
        name: The name of the entry of `config.data.others`. Ids and speakers get the prefix `name/`, so that corpora
            cannot clash.
        given: Utterances to select from, instead of reading the path in `field`.

    Returns:
        The utterances of the selected speakers.
    """
    if given and section.select:
        raise InputError("config.data.select needs a corpus on disk. Clear it, and pass only those wanted.")
    source = Path() if given else data_path(section, field)
    reading = reading_for(section, name)
    # Split channels only after selecting speakers, since the corpus's tables use the unsplit speaker names.
    if not given:
        refuse_missing_downloads(section, field)
    whole = replace(reading, channel=ALL_CHANNELS)
    utterances = given or [
        utterance for part in catalog.parts_of_set(source) for utterance in read_corpus(part, whole)
    ]
    speakers, most = sorted({utterance.speaker for utterance in utterances}), section.most_speakers
    if section.select:
        folder = source if source.is_dir() else source.parent
        speakers = sorted(selected_speakers(folder, section.select, reading).intersection(speakers))
        if not speakers:
            raise InputError(f"no speaker of {source} has {section.select}. Select others.")
    if field == "train" and 0 < most < len(speakers):
        speakers = [speakers[index * len(speakers) // most] for index in range(most)]
    chosen, prefix = set(speakers), f"{name}/"
    kept = on_channels([utterance for utterance in utterances if utterance.speaker in chosen], reading)
    if name == MAIN:
        return kept
    return [
        replace(utterance, id=prefix + utterance.id, speaker=prefix + utterance.speaker, corpus=name)
        for utterance in kept
    ]


def _lexicon_of(section: ConfigDict, name: str) -> Lexicon:
    if section.lexicon:
        return read_lexicon(data_path(section, "lexicon"), section.strip_stress, reading_for(section, name))
    if section.corpus == "fsdd":
        return {word: tuple(map(Pronunciation, entries)) for word, entries in DIGIT_PRONUNCIATIONS.items()}
    return {}


def read_lexicons(data: ConfigDict, corpora: Iterable[Sequence[Utterance]], lm: NgramModel | None) -> Lexicon:
    """Merges the corpora's lexicons, or makes a grapheme lexicon if no corpus has one."""
    merged: Lexicon = {}
    for name, section in corpus_sections(data).items():
        lexicon = _lexicon_of(section, name)
        if merged and (strange := sorted(set(phones_of(lexicon)) - set(phones_of(merged)))):
            log.warning(f"the lexicon of {name} has phones that the ones before it lack: {listing(strange)}.")
        for word, entries in lexicon.items():
            known = merged.get(word, ())
            merged[word] = known + tuple(entry for entry in entries if entry.phones not in dict(known))
    if merged:
        return merged
    log.info("No lexicon is given, so words are spelled out in graphemes.")
    return graphemes_for([utterance for utterances in corpora for utterance in utterances], lm)


def graphemes_for(utterances: Sequence[Utterance], lm: NgramModel | None) -> Lexicon:
    """Makes a lexicon in letters for the language model's words, and one spelling of each other word said."""
    predicted = set(predicted_words(lm) if lm else ())
    speller = Speller(predicted)
    tokens = (token for utterance in utterances for token in with_whole_tags(utterance.words or ()))
    new = (token for token in tokens if not predicted or not predicted.issuperset(speller([token])))
    words = (word for token in new for word in segment(without_punctuation([token]), speller))
    unknown = (word for word in words if word not in speller)
    return grapheme_lexicon(sorted({*commonest_spellings(unknown), *predicted}))
