"""Saving and loading a model's files."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import jax
import safetensors.numpy

from jasr.errors import InputError
from jasr.files.bundle import bundle_files, read_bundle
from jasr.files.outputs import write_together
from jasr.g2p import G2pModel
from jasr.language import NgramModel, Pronunciation
from jasr.language.ngrams.model import arrays_of, from_trie
from jasr.language.ngrams.trie import packed, unpacked
from jasr.models.detection import with_detector
from jasr.models.model import Model
from jasr.models.records import Arrays, MissingPart, from_json, to_json
from jasr.models.version1 import upgraded
from jasr.runtime import PLUGIN_ADVICE

MANIFEST, _VERSION = "model.json", 3
_ARRAYS, _LANGUAGE = "arrays.safetensors", "language.json"
FILES = (MANIFEST, _ARRAYS, _LANGUAGE)
_LANGUAGE_MODELS = ("word_lm", "phone_lm")


def refuse_lossy(part: Any) -> None:
    """Refuses a part that would not survive saving and loading, since a user's part may hold anything."""
    try:
        arrays = Arrays()
        stored = json.loads(json.dumps(to_json(part, arrays, "part")))
        loaded = from_json(Any, stored, safetensors.numpy.load(safetensors.numpy.save(arrays)))
        # Compared as text, since a notebook may have redefined the class.
        is_same = str(jax.tree.structure(loaded)) == str(jax.tree.structure(part))
        problem = "" if is_same else "its structure would change"
    except (TypeError, KeyError, ValueError, safetensors.SafetensorError) as error:
        problem = repr(error)
    if problem:
        raise InputError(
            f"the {part.seam} {part.part_name} cannot be stored: {problem}. Its fields may hold arrays, numbers, "
            "strings, lists, tuples, dicts with string or integer keys, and the named tuples that their "
            "annotations name."
        )


def save_model(model: Model, directory: Path) -> None:
    parts = *model.front_end.transforms, model.scorer, *model.speaker_scorers.values(), model.search
    for part in filter(None, parts):
        refuse_lossy(part)
    # The lexicon and language models go in a separate file, so that the manifest stays readable.
    language: dict[str, Any] = {"lexicon": model.lexicon}
    arrays = Arrays()
    for name in _LANGUAGE_MODELS:
        words, trie = arrays_of(getattr(model, name))
        language[name] = {"words": words, "arrays": to_json(packed(trie), arrays, name)}
    language["g2p"] = to_json(model.g2p, arrays, "g2p")
    names = [field.name for field in dataclasses.fields(model) if field.name not in language]
    content = {name: to_json(getattr(model, name), arrays, name) for name in names}
    text = json.dumps(language, ensure_ascii=False)
    files = {_ARRAYS: safetensors.numpy.save(arrays), _LANGUAGE: text.encode()}
    write_together(directory, bundle_files(MANIFEST, "model", _VERSION, {"model": content}, files))


def _ngram_model(stored: Any, arrays: Arrays) -> NgramModel:
    if isinstance(stored, list):  # Format version 1 lists the rows of probabilities and of back-offs.
        return NgramModel(*({tuple(row[:-1]): row[-1] for row in rows} for rows in stored))
    return from_trie(stored["words"], unpacked(from_json(Any, stored["arrays"], arrays)))


def load_model(directory: Path) -> Model:
    manifest, files = read_bundle(directory / MANIFEST, "model", _VERSION, FILES[1:])
    try:
        language = json.loads(files[_LANGUAGE])
        arrays = safetensors.numpy.load(files[_ARRAYS])
        content = upgraded(manifest["model"]) if manifest["version"] == 1 else manifest["model"]
        fields = {name: from_json(Model.__annotations__[name], content[name], arrays) for name in content}
        for name in _LANGUAGE_MODELS:
            fields[name] = _ngram_model(language[name], arrays)
        fields["g2p"] = from_json(G2pModel, language.get("g2p"), arrays)
        fields["lexicon"] = {
            word: tuple(Pronunciation(tuple(phones), probability) for phones, probability in entries)
            for word, entries in language["lexicon"].items()
        }
        return with_detector(Model(**fields)) if manifest["version"] < 3 else Model(**fields)
    except MissingPart as error:
        seam, name = error.args
        problem = f"{directory} needs the {seam} {name}, which is not registered"
        raise InputError(f"{problem}. {PLUGIN_ADVICE}") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        problem = f"{directory / MANIFEST} has a field that this jasr cannot read ({error!r})"
        raise InputError(f"{problem}. Upgrade jasr or the plug-in.") from error
