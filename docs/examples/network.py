"""A hybrid recogniser: a small neural network scores the tied states in place of the Gaussians."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jasr
from jasr.training import number_rules, optimize, tuned


@jasr.register("network")
class Network(jasr.Scorer):
    layers: dict
    log_priors: jax.Array

    def __call__(self, features, length=None):
        # A posterior over its prior is a likelihood, up to a factor that all states share.
        return log_posteriors(self.layers, features) - self.log_priors


def log_posteriors(layers, frames):
    hidden = jax.nn.relu(frames @ layers["hidden"] + layers["bias"])
    return jax.nn.log_softmax(hidden @ layers["output"])


@jasr.register("network")
class NetworkStage(jasr.Stage):
    defaults = dict(width=256, steps=1000, learning_rate=0.01, tuning_frames=30_000)
    rules = number_rules(defaults, "width", "steps", "learning_rate")

    def __call__(self, model, data):
        speech, paths = self.aligner.aligned(model, model.features(data.train, self.aligner.align))
        phones = [model.tree.phones[path.tied_states] for path in paths]
        # After `sat`, a speaker's transform may differ between phones.
        seen = [speech.seen_by(index, np.arange(len(said)), said) for index, said in enumerate(phones)]
        frames, states = np.concatenate(seen), np.concatenate([path.tied_states for path in paths])
        rng, width = np.random.default_rng(self.config.seed), self.settings.width
        layers = dict(bias=jnp.zeros(width), output=jnp.zeros((width, model.tree.size)))
        layers["hidden"] = jnp.asarray(rng.normal(0, 0.1, (frames.shape[1], width)))
        optimizer = optax.adam(optax.cosine_decay_schedule(self.settings.learning_rate, self.settings.steps))

        @jax.jit
        def update(layers, moments, frames, states):
            loss, gradient = jax.value_and_grad(
                lambda layers: -log_posteriors(layers, frames)[jnp.arange(len(states)), states].mean()
            )(layers)
            change, moments = optimizer.update(gradient, moments)
            return (optax.apply_updates(layers, change), moments), loss

        def step(state, iteration):
            batch = rng.integers(len(states), size=1024)
            state, loss = update(*state, frames[batch], states[batch])
            return state, {"loss": float(loss)}

        layers, _ = optimize(step, (layers, optimizer.init(layers)), self.settings.steps, self.record)
        counts = np.bincount(states, minlength=model.tree.size) + 1
        return tuned(model.replace(scorer=Network(layers, jnp.log(counts / counts.sum()))), data, self)
