"""Configs, workdirs, experiments, sweeps and reports."""

from jasr.runs.config import check_variant, default_config, keep_weights, override
from jasr.runs.config_checks import check_config, check_values, refuse_unknown
from jasr.runs.corpus_list import data_path, read_selected
from jasr.runs.experiment import Experiment, open_experiment
from jasr.runs.reading import read_test_set, read_training_data
from jasr.runs.report import alignment_page
from jasr.runs.results import Results
from jasr.runs.stored_models import model_files, refuse_overwriting
from jasr.runs.sweep import sweep_trials
from jasr.runs.workdir import Trained

__all__ = [
    "Experiment",
    "Results",
    "Trained",
    "alignment_page",
    "check_config",
    "check_values",
    "check_variant",
    "data_path",
    "default_config",
    "keep_weights",
    "model_files",
    "open_experiment",
    "override",
    "read_selected",
    "read_test_set",
    "read_training_data",
    "refuse_overwriting",
    "refuse_unknown",
    "sweep_trials",
]
