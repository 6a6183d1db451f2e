"""`jasr reproduce`: each paper's experiment."""

from pathlib import Path

from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.recipes.config_checks import check_config
from jasr.recipes.papers import bpc, cross_corpus, mpe_adaptation, splice, subwords
from jasr.recipes.workdir import open_workdir

_RECIPES = {
    "bpc": bpc.reproduce,
    "cross_corpus": cross_corpus.reproduce,
    "mpe_adaptation": mpe_adaptation.reproduce,
    "splice": splice.reproduce,
    "subwords": subwords.reproduce,
}


def run_reproduction(config: ConfigDict, path: Path) -> None:
    if config.get("recipe") not in _RECIPES:
        raise InputError(
            f"this config is not a paper's. Choose from {', '.join(_RECIPES)}, or use `jasr train`."
        )
    check_config(config)
    if not config.data.test:
        raise InputError("there is nothing to test on. Give --config.data.test=DATADIR.")
    with open_workdir(path) as workdir:
        _RECIPES[config.recipe](config, workdir)
