"""The stage `mpe` after the stage `neural`."""

from jasr.methods.neural.criteria import expected_accuracy
from jasr.methods.neural.examples import Examples
from jasr.methods.neural.scorer import NeuralScorer
from jasr.models import Model
from jasr.runtime import listing, log
from jasr.training import Stage, TrainingData


def train_for_accuracy(model: Model, data: TrainingData, stage: Stage) -> Model:
    """Trains a network for MPE, on alignments that it makes. Batches, masks and denominator follow `config.neural`."""
    assert isinstance(model.scorer, NeuralScorer)
    fields = stage.defaults.keys() - {"network_epochs", "network_learning_rate"}
    if idle := sorted(name for name in fields if stage.settings[name] != stage.defaults[name]):
        log.warning(
            f"these fields of config.mpe are for Gaussians, and do nothing after neural: {listing(idle)}."
        )
    examples, settings = Examples(model, data, stage.config, stage.aligner), stage.settings
    examples.drop_short(model.subsampling, stage.record)
    trainer = examples.trainer(model, expected_accuracy, stage.record)
    field = "config.mpe.network_learning_rate"
    return model.replace(
        scorer=trainer.train(model.scorer, settings.network_epochs, settings.network_learning_rate, field)
    )
