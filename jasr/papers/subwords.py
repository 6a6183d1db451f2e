"""Table 1 and Figures 1 and 2 of Holter and Svendsen; then baseforms for speakers who depart from the dictionary."""

import copy
import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jasr import InputError, get_config
from jasr.language import Lexicon, Pronunciation, format_lexicon
from jasr.models import Model
from jasr.runs import Experiment, Trained
from jasr.runs.config_checks import check_config
from jasr.runs.reading import read_test_set, read_training_data
from jasr.runtime import Table, chunks
from jasr.scoring import ErrorRate
from jasr.training import FRACTION, POSITIVE, TrainingData

RULES = {"components": POSITIVE, "wrong_entries": FRACTION}
_FAMILIES, _ALL_TOKENS = ("phones", "optimized", "acoustic"), "optimized_all_tokens"
# The grapheme model only finds the first word boundaries.
_GRAPHEME_COMPONENTS = 4
_VARIANTS, _TUNING_FRAMES = 3, 30_000


def free_parameters(model: Model) -> int:
    """Means, variances, weights and self-loops, of silence and of the units that the lexicon uses."""
    used = {phone for entries in model.lexicon.values() for entry in entries for phone in entry.phones}
    states = np.isin(model.tree.phones, [*map(model.phones.index, used | {"<sil>"})])
    return int(np.count_nonzero(model.gmm.weights[states])) * (2 * model.gmm.means.shape[-1] + 1)


def _words_correct(errors: ErrorRate) -> float:
    """The paper's measure, which ignores insertions."""
    return round(100 - 100 * (errors.substitutions + errors.deletions) / max(1, errors.tokens), 3)


def _train(
    experiment: Experiment, config: ConfigDict, data: TrainingData, names: dict, follow: bool
) -> Trained:
    """Trains a system and writes its lexicon. With `follow`, the test set is decoded at each half round."""

    def observe(stop: float, trained: Trained) -> None:
        if follow:
            experiment.errors(f"{trained.name}.round{stop:g}", trained)

    trained = experiment.train(config, data, names, observe)
    experiment.workdir.write(f"lexicons/{trained.name}.txt", format_lexicon(trained.model.lexicon))
    return trained


def _curve(experiment: Experiment, trained: Trained, rounds: int) -> list[dict]:
    """Returns accuracy by round, from the hypotheses stored at each half round by this run or an earlier one."""
    curve = []
    for stop in (half / 2 for half in range(1, 2 * rounds + 1)):
        system = f"{trained.name}.round{stop:g}"
        if experiment.is_stored(system, trained):
            errors = experiment.errors(system, trained)
            curve.append({"round": stop, "correct": _words_correct(errors), "rate": round(errors.rate, 3)})
    return curve


def _system(family: str, components: int, base: ConfigDict) -> tuple[ConfigDict, dict[str, str]]:
    config = copy.deepcopy(base)
    if family == "acoustic":
        config.stages, config.mono.components = ("mono", "subwords"), _GRAPHEME_COMPONENTS
        config.subwords.components = components
        return config, {"mono": "graphemes", "subwords": f"acoustic_{components}"}
    config.stages, config.mono.components = ("mono", "lexicon"), components
    if family == "phones":
        # The baseline gets the same rounds of training, but no word has enough tokens for its entry to change.
        config.lexicon.min_tokens = 10**9
    if family == _ALL_TOKENS:
        config.lexicon.short_tokens = 0.0
    return config, {"mono": f"mono_{components}", "lexicon": f"{family}_{components}"}


def _draw(experiment: Experiment, rows: Sequence[dict]) -> None:
    by_family = {family: [row for row in rows if row["system"].startswith(family)] for family in _FAMILIES}
    with experiment.report.figure("figure1.png", 2) as panels:
        for axes, family in zip(panels, _FAMILIES[1:]):
            for row in by_family[family]:
                points = ([point[name] for point in row["curve"]] for name in ("round", "correct"))
                axes.plot(*points, marker=".", label=row["system"])
            axes.set(xlabel="round (at the halves, new HMMs only)", ylabel="words correct %")
            axes.legend()
    with experiment.report.figure("figure2.png", 1) as (axes,):
        for family, members in by_family.items():
            points = ([row[name] for row in members] for name in ("parameters", "correct"))
            axes.plot(*points, marker="o", label=family)
        axes.set(xlabel="free parameters", ylabel="words correct %")
        axes.legend()


def _on_the_papers_task(experiment: Experiment) -> None:
    sizes, results = experiment.config.paper.components, experiment.results
    spelled = copy.deepcopy(experiment.config)
    spelled.data.lexicon = ""
    without_dictionary = spelled, read_training_data(spelled)
    for components, family in itertools.product(sizes, _FAMILIES):
        base, data = without_dictionary if family == "acoustic" else (experiment.config, experiment.data)
        config, names = _system(family, components, base)
        trained = _train(experiment, config, data, names, follow=family != "phones")
        row: dict[str, Any] = {"correct": _words_correct(experiment.errors(trained.name, trained))}
        row["parameters"] = free_parameters(trained.model)
        row["curve"] = _curve(experiment, trained, config[config.stages[-1]].rounds)
        experiment.score(trained.name, trained, versus=f"phones_{components}", **row)
    rows = list(results.rows)
    config, names = _system(_ALL_TOKENS, sizes[0], experiment.config)
    trained = _train(experiment, config, experiment.data, names, follow=False)
    experiment.score(trained.name, trained, versus=f"optimized_{sizes[0]}")
    for family in _FAMILIES:
        first, *others = (results.errors[f"{family}_{size}", "test", "word"] for size in sizes)
        results.add(family, "test", "word", sum(others, first), "phones")
    experiment.save()
    _draw(experiment, rows)
    experiment.show_results("Word errors, and then pooled over the numbers of components")
    cells = [f"{row['correct']:.1f} ({row['parameters']})" for row in rows]
    table = [[str(size), *line] for size, line in zip(sizes, chunks(cells, len(_FAMILIES)))]
    experiment.show(Table("Table 1: words correct % (free parameters)", ["components", *_FAMILIES], table))


def _with_both_models(base: ConfigDict, experiment: Experiment, systems: Mapping[str, int]) -> None:
    """Scores monophones and triphones. `systems` maps names to baseforms per word, or to 0 for the dictionary."""
    data, prefix = read_training_data(base), base.data.corpus or "other"
    experiment.add_set(prefix, read_test_set(base, data))
    for system, variants in systems.items():
        config, name = copy.deepcopy(base), f"{prefix}.{system}"
        config.stages = ("mono", "lexicon", "tri")
        config.lexicon.update({"variants": variants} if variants else {"min_tokens": 10**9})
        for stage in ("lexicon", "tri"):
            config[stage].update(tuning_frames=_TUNING_FRAMES, held_out_joins="never")
        names = {"mono": f"{prefix}.mono", "lexicon": f"{name}.mono", "tri": name}
        _, monophones, triphones = experiment.stages(config, data, names)
        experiment.workdir.write(f"lexicons/{name}.txt", format_lexicon(triphones.model.lexicon))
        for trained, suffix in (monophones, ".mono"), (triphones, ""):
            experiment.score(trained.name, trained, test_set=prefix, versus=f"{prefix}.dictionary{suffix}")
    experiment.show_results(f"Monophones and triphones on {prefix}, after baseform optimisation", set=prefix)


def _misspelled(lexicon: Lexicon, share: float, seed: int) -> Lexicon:
    """A `share` of the words get one entry, in which one phone is replaced at random."""
    random, words = np.random.default_rng(seed), sorted(lexicon)
    phones, wrong = sorted({phone for word in words for phone in lexicon[word][0].phones}), {}
    for word in random.choice(words, round(share * len(words)), replace=False).tolist():
        entry = list(lexicon[word][0].phones)
        at = random.integers(len(entry))
        entry[at] = str(random.choice([phone for phone in phones if phone != entry[at]]))
        wrong[word] = (Pronunciation(tuple(entry), 1.0),)
    return lexicon | wrong


def _control(experiment: Experiment) -> None:
    """Runs the control, in which errors are planted in the dictionary so that speakers depart from it."""
    settings, right = experiment.config.paper, experiment.data
    wrong = dataclasses.replace(
        right, lexicon=_misspelled(right.lexicon, settings.wrong_entries, experiment.config.seed)
    )
    rows = (
        ("phones", "phones", wrong),
        ("optimized", "optimized", wrong),
        ("true_dictionary", "phones", right),
    )
    for system, family, data in rows:
        config, _ = _system(family, settings.components[0], experiment.config)
        names = {"mono": "mono" if data is wrong else f"{system}.mono", "lexicon": system}
        experiment.score(system, _train(experiment, config, data, names, follow=False), versus="phones")
    experiment.show_results(
        f"Control: {settings.wrong_entries:.0%} of the dictionary's words have a wrong phone"
    )


def check(config: ConfigDict) -> None:
    sizes = config.paper.components
    if tuple(config.stages) != ("mono",) or not config.data.lexicon or len(set(sizes)) < len(sizes):
        raise InputError("give config.stages=mono, config.data.lexicon and distinct config.paper.components.")
    for name in filter(None, (config.paper.also, config.paper.then)):
        check_config(get_config(name))


def reproduce(experiment: Experiment) -> None:
    settings = experiment.config.paper
    if settings.wrong_entries:
        return _control(experiment)
    _on_the_papers_task(experiment)
    if settings.also:
        _with_both_models(get_config(settings.also), experiment, dict(dictionary=0, optimized=1))
    if settings.then:
        _with_both_models(
            get_config(settings.then), experiment, dict(dictionary=0, optimized=1, variants=_VARIANTS)
        )
