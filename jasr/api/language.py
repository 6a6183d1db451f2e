"""Another lexicon or language model for a trained model."""

from pathlib import Path

from jasr.api.inputs import PathLike, as_language_model, is_path
from jasr.errors import InputError
from jasr.files import Reading
from jasr.language import NgramModel
from jasr.language.fitting import fitted_to
from jasr.language.lexicon import Lexicon, as_lexicon, phones_of, read_lexicon_in
from jasr.models import Model
from jasr.runtime import hosts, listing


@hosts.on_first
def with_lexicon(model: Model, lexicon: PathLike | Lexicon, reading: Reading) -> Model:
    """A file may be a general dictionary, and loses the entries that the model cannot say. A mapping must fit."""
    if is_path(lexicon):
        return model.replace(lexicon=read_lexicon_in(Path(lexicon).expanduser(), model.phones, reading))
    entries = as_lexicon(lexicon)
    if strange := sorted(set(phones_of(entries)) - set(model.phones)):
        known = listing(model.phones[2:], 50)
        raise InputError(f"the lexicon has phones that the model lacks: {listing(strange)}. Use {known}.")
    return model.replace(lexicon=entries)


def fitted_lm(model: Model, lm: PathLike | NgramModel, unit: str, encoding: str) -> NgramModel:
    vocabulary = model.phones if unit == "phone" else model.lexicon
    name = lm if is_path(lm) else "the language model"
    return fitted_to(as_language_model(lm, Reading(encoding)), vocabulary, name)
