"""Table 1 and Figures 1 and 2 of Holter and Svendsen; then baseforms for speakers who depart from the dictionary."""

import copy
import dataclasses
import functools
import re
from collections.abc import Sequence

import numpy as np
from ml_collections import ConfigDict

from jasr.errors import InputError
from jasr.files.atomic import write_text
from jasr.language.lexicon import format_lexicon
from jasr.recipes.config import get_config
from jasr.recipes.config_checks import check_config
from jasr.recipes.console import print_table
from jasr.recipes.evaluation import Evaluation
from jasr.recipes.model import Model
from jasr.recipes.pipeline import stage_inputs, train_stages
from jasr.recipes.plots import figure
from jasr.recipes.recognition import Passes
from jasr.recipes.results import Result, Results, print_results
from jasr.recipes.task import Task, read_task, read_test_set
from jasr.recipes.workdir import RESULTS, Workdir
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


@dataclasses.dataclass
class _Bench:
    """One corpus and lexicon, on which systems are trained and scored."""

    config: ConfigDict
    task: Task
    workdir: Workdir
    test_name: str = "test"

    @functools.cached_property
    def evaluation(self) -> Evaluation:
        return Evaluation(self.workdir, self.test_name, read_test_set(self.config.data, self.task))

    def run(
        self, config: ConfigDict, names: dict[str, str], follow: bool = False
    ) -> tuple[Model, ErrorCounts, dict[float, ErrorCounts]]:
        """The last model, its errors, and if asked to `follow` them, those at each half round."""
        evaluation, name, inputs = (
            self.evaluation,
            names[config.stages[-1]],
            stage_inputs(config, self.task)[config.stages[-1]],
        )

        def errors(system: str, model: Model) -> ErrorCounts:
            return evaluation.errors(
                system, "word", inputs, Passes(model, evaluation.test.cepstra).transcripts
            )

        *_, (stage, model) = train_stages(
            config,
            self.task,
            self.workdir,
            names,
            lambda stop, own: follow and errors(f"{name}.round{stop:g}", own),
        )
        write_text(self.workdir.path / "lexicons" / f"{name}.txt", format_lexicon(model.lexicon))
        stops = (np.arange(1, 2 * config[stage].rounds + 1) / 2).tolist() if follow else []
        # A model that an earlier run finished shows no rounds, but their hypotheses were kept.
        curve = {
            stop: errors(f"{name}.round{stop:g}", model)
            for stop in stops
            if evaluation.is_stored(f"{name}.round{stop:g}", "word", inputs)
        }
        return model, errors(name, model), curve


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


def _draw(workdir: Workdir, rows: Sequence[Result]) -> None:
    with figure(workdir.path / "figure1.png", 2) as panels:
        for axes, family in zip(panels, _FAMILIES[1:]):
            for row in (row for row in rows if row["system"].startswith(family)):
                axes.plot(
                    *([point[name] for point in row["curve"]] for name in ("round", "correct")),
                    marker=".",
                    label=row["system"],
                )
            axes.set(xlabel="round (at the halves, new HMMs only)", ylabel="words correct %")
            axes.legend()
    with figure(workdir.path / "figure2.png", 1) as (axes,):
        for family in _FAMILIES:
            own = [row for row in rows if row["system"].startswith(family)]
            axes.plot(
                [row["parameters"] for row in own], [row["correct"] for row in own], marker="o", label=family
            )
        axes.set(xlabel="free parameters", ylabel="words correct %")
        axes.legend()


def _on_the_papers_task(config: ConfigDict, workdir: Workdir, results: Results) -> None:
    spelled = copy.deepcopy(config)
    spelled.data.lexicon = ""
    with_dictionary, without = (_Bench(own, read_task(own), workdir) for own in (config, spelled))
    workdir.start(config, with_dictionary.task.skipped)
    for components in config.baseforms.components:
        for family in _FAMILIES:
            bench = without if family == "acoustic" else with_dictionary
            model, counts, curve = bench.run(
                *_system(family, components, bench.config), follow=family != "phones"
            )
            points = [
                {"round": stop, "correct": _words_correct(own), "rate": round(own.rate, 3)}
                for stop, own in curve.items()
            ]
            extra = {"correct": _words_correct(counts), "parameters": free_parameters(model), "curve": points}
            results.add(f"{family}_{components}", "test", "word", counts, f"phones_{components}", **extra)
            results.write(workdir.path / RESULTS)
    rows = list(results.rows)
    for family in _FAMILIES:
        counts = pooled(
            [results.counts[f"{family}_{own}", "test", "word"] for own in config.baseforms.components]
        )
        results.add(family, "test", "word", counts, "phones")
    _draw(workdir, rows)
    print_results("Word errors, and then pooled over the numbers of components", results.rows)
    cells = [
        [re.sub(r"\D", "", own[0]["system"]), *(f"{row['correct']:.1f} ({row['parameters']})" for row in own)]
        for own in zip(*[iter(rows)] * len(_FAMILIES))
    ]
    print_table(
        f"Table 1: words correct % (free parameters). The figures are in {workdir.path}",
        ["components", *_FAMILIES],
        cells,
    )


def _with_triphones(base: ConfigDict, prefix: str, workdir: Workdir, results: Results) -> None:
    bench, first = _Bench(base, read_task(base), workdir, prefix), len(results.rows)
    for system, variants in (("dictionary", 0), ("optimized", 1), ("variants", _VARIANTS)):
        config = copy.deepcopy(base)
        config.stages = ("mono", "lexicon", "tri")
        config.lexicon.update({"variants": variants} if variants else {"min_tokens": 10**9}, tuning_frames=0)
        name = f"{prefix}.{system}"
        _, counts, _ = bench.run(config, {"mono": f"{prefix}.mono", "lexicon": f"{name}.mono", "tri": name})
        results.add(name, prefix, "word", counts, f"{prefix}.dictionary")
        results.write(workdir.path / RESULTS)
    print_results(f"Triphones on {prefix}, after baseform optimisation", results.rows[first:])


def reproduce(config: ConfigDict, workdir: Workdir) -> None:
    sizes = config.baseforms.components
    if tuple(config.stages) != ("mono",) or not config.data.lexicon or len(set(sizes)) < len(sizes):
        raise InputError(
            "this experiment needs config.stages=mono, a config.data.lexicon, and distinct config.baseforms.components."
        )
    then = get_config(config.baseforms.then) if config.baseforms.then else None
    if then:
        check_config(then)
    results = Results()
    _on_the_papers_task(config, workdir, results)
    results.write(workdir.path / RESULTS)
    if then:
        _with_triphones(then, then.data.corpus or "other", workdir, results)
