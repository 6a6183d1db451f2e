"""The building blocks of stages: training data, the EM trainer, state tying, tuning, and rules for config fields."""

from jasr.runtime import remember
from jasr.training.data import TestSet, TrainingData
from jasr.training.optimization import optimize
from jasr.training.rules import FRACTION, POSITIVE, Rule, number_rules, one_of
from jasr.training.stage import Stage
from jasr.training.stages import EmStage
from jasr.training.trainer import Trainer, Training
from jasr.training.tuning import tuned, tuned_weights
from jasr.training.tying import tie_states

__all__ = ["FRACTION", "POSITIVE", "EmStage", "Rule", "TestSet", "Trainer", "Training", "TrainingData"]
__all__ += ["number_rules", "one_of", "optimize", "remember", "tie_states", "tuned"]
