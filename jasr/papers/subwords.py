"""Table 1 and Figures 1 and 2 of Holter and Svendsen; then baseforms for speakers who depart from the dictionary."""

import copy
import itertools
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from jasr.data.batching import batches
from jasr.errors import InputError
from jasr.language.lexicon import format_lexicon
from jasr.models.model import Model
from jasr.runs.config import get_config
from jasr.runs.config_checks import check_config
from jasr.runs.experiment import Experiment
from jasr.runs.pipeline import stage_inputs
from jasr.runs.reading import Task, read_task, read_test_set
from jasr.runs.report import Report
from jasr.runs.results import Result, results_table
from jasr.runs.workdir import Trained
from jasr.runtime.console import Table
from jasr.scoring.error_rate import ErrorCounts, pooled
from jasr.tying.tree import SILENCE_PHONE

_FAMILIES = ("phones", "optimized", "acoustic")
# The grapheme model only finds the first word boundaries.
_GRAPHEME_COMPONENTS = 4
_VARIANTS = 3


def free_parameters(model: Model) -> int:
    """Means, variances, weights and self-loops, of silence and of the units that the lexicon uses."""
    used = {phone for entries in model.lexicon.values() for entry in entries for phone in entry.phones}
    states = np.isin(model.tree.phones, [SILENCE_PHONE, *map(model.phones.index, used)])
    return int(np.count_nonzero(model.gmm.weights[states])) * (2 * model.gmm.means.shape[-1] + 1)


def _words_correct(counts: ErrorCounts) -> float:
    """The paper's measure, which ignores insertions."""
    return round(
        100 - 100 * int((counts.substitutions + counts.deletions).sum()) / max(1, counts.total_tokens), 3
    )


def _train(
    experiment: Experiment, config: ConfigDict, task: Task, names: dict[str, str], follow: bool
) -> Trained:
    """To `follow` it is to recognise the test set at each half round."""
    name, inputs = names[config.stages[-1]], stage_inputs(config, task)[config.stages[-1]]

    def observe(stop: float, model: Model) -> None:
        if follow:
            experiment.errors(f"{name}.round{stop:g}", Trained(name, model, inputs))

    trained = experiment.train(config, task, names, observe)
    experiment.workdir.write(f"lexicons/{name}.txt", format_lexicon(trained.model.lexicon))
    return trained


def _curve(experiment: Experiment, trained: Trained, rounds: int) -> list[Result]:
    """From the hypotheses that were kept at each half round, in this run or an earlier one."""
    systems = {stop / 2: f"{trained.name}.round{stop / 2:g}" for stop in range(1, 2 * rounds + 1)}
    curve = {
        stop: experiment.errors(system, trained)
        for stop, system in systems.items()
        if experiment.sets["test"].is_stored(system, "word", trained.inputs)
    }
    return [
        {"round": stop, "correct": _words_correct(own), "rate": round(own.rate, 3)}
        for stop, own in curve.items()
    ]


def _system(family: str, components: int, base: ConfigDict) -> tuple[ConfigDict, dict[str, str]]:
    config = copy.deepcopy(base)
    if family == "acoustic":
        config.stages, config.mono.components, config.subwords.components = (
            ("mono", "subwords"),
            _GRAPHEME_COMPONENTS,
            components,
        )
        return config, {"mono": "graphemes", "subwords": f"acoustic_{components}"}
    config.stages, config.mono.components = ("mono", "lexicon"), components
    if family == "phones":
        # The same rounds of training, in which no word has tokens enough to change.
        config.lexicon.min_tokens = 10**9
    return config, {"mono": f"mono_{components}", "lexicon": f"{family}_{components}"}


def _draw(report: Report, rows: Sequence[Result]) -> None:
    with report.figure("figure1.png", 2) as panels:
        for axes, family in zip(panels, _FAMILIES[1:]):
            for row in (row for row in rows if row["system"].startswith(family)):
                axes.plot(
                    *([point[name] for point in row["curve"]] for name in ("round", "correct")),
                    marker=".",
                    label=row["system"],
                )
            axes.set(xlabel="round (at the halves, new HMMs only)", ylabel="words correct %")
            axes.legend()
    with report.figure("figure2.png", 1) as (axes,):
        for family in _FAMILIES:
            own = [row for row in rows if row["system"].startswith(family)]
            axes.plot(
                [row["parameters"] for row in own], [row["correct"] for row in own], marker="o", label=family
            )
        axes.set(xlabel="free parameters", ylabel="words correct %")
        axes.legend()


def _on_the_papers_task(experiment: Experiment) -> None:
    config, results, spelled = experiment.config, experiment.results, copy.deepcopy(experiment.config)
    spelled.data.lexicon = ""
    without_dictionary = spelled, read_task(spelled)
    for components, family in itertools.product(config.paper.components, _FAMILIES):
        base, task = without_dictionary if family == "acoustic" else (config, experiment.task)
        own, names = _system(family, components, base)
        trained = _train(experiment, own, task, names, follow=family != "phones")
        experiment.score(
            trained.name,
            trained,
            versus=f"phones_{components}",
            correct=_words_correct(experiment.errors(trained.name, trained)),
            parameters=free_parameters(trained.model),
            curve=_curve(experiment, trained, own[own.stages[-1]].rounds),
        )
    rows = list(results.rows)
    for family in _FAMILIES:
        counts = pooled(
            [results.counts[f"{family}_{own}", "test", "word"] for own in config.paper.components]
        )
        results.add(family, "test", "word", counts, "phones")
    experiment.save()
    _draw(experiment.report, rows)
    experiment.show(
        results_table("Word errors, and then pooled over the numbers of components", results.rows)
    )
    cells = [
        [str(components), *(f"{row['correct']:.1f} ({row['parameters']})" for row in own)]
        for components, own in zip(config.paper.components, batches(rows, len(_FAMILIES)))
    ]
    experiment.show(Table("Table 1: words correct % (free parameters)", ["components", *_FAMILIES], cells))


def _with_triphones(base: ConfigDict, experiment: Experiment) -> None:
    task, prefix, first = read_task(base), base.data.corpus or "other", len(experiment.results.rows)
    experiment.add_set(prefix, read_test_set(base.data, task))
    for system, variants in (("dictionary", 0), ("optimized", 1), ("variants", _VARIANTS)):
        config, name = copy.deepcopy(base), f"{prefix}.{system}"
        config.stages = ("mono", "lexicon", "tri")
        config.lexicon.update({"variants": variants} if variants else {"min_tokens": 10**9}, tuning_frames=0)
        names = {"mono": f"{prefix}.mono", "lexicon": f"{name}.mono", "tri": name}
        trained = _train(experiment, config, task, names, follow=False)
        experiment.score(name, trained, test_set=prefix, versus=f"{prefix}.dictionary")
    experiment.show(
        results_table(f"Triphones on {prefix}, after baseform optimisation", experiment.results.rows[first:])
    )


def check(config: ConfigDict) -> None:
    sizes = config.paper.components
    if tuple(config.stages) != ("mono",) or not config.data.lexicon or len(set(sizes)) < len(sizes):
        raise InputError(
            "this experiment needs config.stages=mono, a config.data.lexicon, and distinct config.paper.components."
        )
    if config.paper.then:
        check_config(get_config(config.paper.then))


def reproduce(experiment: Experiment) -> None:
    _on_the_papers_task(experiment)
    if experiment.config.paper.then:
        _with_triphones(get_config(experiment.config.paper.then), experiment)
