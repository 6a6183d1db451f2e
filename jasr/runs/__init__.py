"""Configs, workdirs, experiments, sweeps and reports."""

from jasr.runs.config import check_variant, default_config, keep_weights, override
from jasr.runs.corpus_list import data_path
from jasr.runs.experiment import Experiment
from jasr.runs.report import alignment_page
from jasr.runs.results import Results
from jasr.runs.trials import sweep_trials
from jasr.runs.workdir import Trained

__all__ = ["Experiment", "Results", "Trained", "alignment_page", "check_variant", "data_path"]
__all__ += ["default_config", "keep_weights", "override", "sweep_trials"]
