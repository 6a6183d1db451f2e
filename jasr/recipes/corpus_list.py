"""The corpora that a config lists: finding them, choosing their speakers, and merging their lexicons."""

import dataclasses
import operator
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from jasr.corpora.catalog import locate
from jasr.corpora.fsdd import DIGIT_PRONUNCIATIONS
from jasr.corpora.layouts import read_corpus
from jasr.corpora.utterance import Utterance
from jasr.errors import InputError
from jasr.files.text import read_table
from jasr.language.lexicon import Lexicon, Pronunciation, grapheme_lexicon, phones_of, read_lexicon
from jasr.language.ngram import NgramModel
from jasr.language.segmentation import segment
from jasr.recipes.console import listing, log

# The name of the corpus that `config.data` itself describes.
MAIN = "main"

_COMPARISONS = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}


def corpus_sections(data: ConfigDict) -> dict[str, ConfigDict]:
    return {MAIN: data, **dict(data.others.items())}


def data_path(section: ConfigDict, field: str) -> Path:
    """Under the named corpus; but a path that is absolute, or exists only from here, stands as it is."""
    path = Path(section[field]).expanduser()
    if not section.corpus or path.is_absolute():
        return path
    inside = locate(section.corpus) / path
    return path if path.exists() and not inside.exists() else inside


def selected_speakers(directory: Path, condition: str) -> set[str]:
    """Those that meet a condition on a file of the directory, such as `spk2age>=18` or `spk2gender==f`."""
    parts = re.fullmatch(rf"\s*([\w.]+)\s*({'|'.join(_COMPARISONS)})\s*(\S+)\s*", condition)
    if not parts:
        raise InputError(f"cannot select speakers by {condition!r}. Write a condition like spk2age>=18.")
    name, sign, wanted = parts.groups()
    convert = str if sign in ("==", "!=") else float
    try:
        return {
            key
            for key, value in read_table(directory / name).items()
            if _COMPARISONS[sign](convert(value), convert(wanted))
        }
    except ValueError as error:
        raise InputError(f"{condition} needs numbers, there and in {directory / name}: {error}.") from error


def read_selected(section: ConfigDict, field: str, name: str = MAIN) -> list[Utterance]:
    """Another corpus's ids and speakers start with its name, so that none can clash."""
    source = data_path(section, field)
    utterances = read_corpus(source)
    speakers = sorted({utterance.speaker for utterance in utterances})
    if section.select:
        speakers = sorted(selected_speakers(source, section.select).intersection(speakers))
        if not speakers:
            raise InputError(f"no speaker of {source} has {section.select}. Select others.")
    if field == "train" and 0 < section.most_speakers < len(speakers):
        speakers = [
            speakers[index * len(speakers) // section.most_speakers] for index in range(section.most_speakers)
        ]
    chosen = set(speakers)
    utterances = [utterance for utterance in utterances if utterance.speaker in chosen]
    if name == MAIN:
        return utterances
    return [
        dataclasses.replace(own, id=f"{name}/{own.id}", speaker=f"{name}/{own.speaker}", corpus=name)
        for own in utterances
    ]


def _own_lexicon(section: ConfigDict) -> Lexicon:
    if section.lexicon:
        return read_lexicon(data_path(section, "lexicon"), section.strip_stress)
    if section.corpus == "fsdd":
        return {word: tuple(map(Pronunciation, entries)) for word, entries in DIGIT_PRONUNCIATIONS.items()}
    return {}


def read_lexicons(
    sections: Mapping[str, ConfigDict], corpora: Mapping[str, Sequence[Utterance]], lm: NgramModel | None
) -> Lexicon:
    """Every pronunciation of every corpus's lexicon; graphemes if none has one."""
    merged: Lexicon = {}
    for name, section in sections.items():
        lexicon = _own_lexicon(section)
        if merged and (strange := sorted(set(phones_of(lexicon)) - set(phones_of(merged)))):
            log.warning(f"the lexicon of {name} has phones that the ones before it lack: {listing(strange)}.")
        for word, entries in lexicon.items():
            known = merged.get(word, ())
            merged[word] = known + tuple(
                entry for entry in entries if entry.phones not in [own.phones for own in known]
            )
    if merged:
        return merged
    log.info("No lexicon is given, so words are spelled out in graphemes.")
    predicted = {word for word in lm.vocabulary if word.lower() != "<unk>"} if lm else set()
    words = {
        word
        for utterances in corpora.values()
        for own in utterances
        for word in segment(own.words or (), predicted)
    }
    return grapheme_lexicon(sorted(words | predicted))
