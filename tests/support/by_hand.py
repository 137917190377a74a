"""Networks in NumPy and float64, to compute losses without the code under test."""

from types import SimpleNamespace

import numpy as np
import torch as th
from torch import nn


def array(tensor):
    return tensor.detach().double().numpy()


def run(network, *inputs):
    values = np.concatenate(inputs, axis=-1)
    for layer in network:
        if isinstance(layer, nn.Linear):
            values = values @ array(layer.weight).T + array(layer.bias)
        elif isinstance(layer, nn.LayerNorm):
            values = (values - values.mean(-1, keepdims=True)) / np.sqrt(values.var(-1, keepdims=True) + layer.eps)
            values = values * array(layer.weight) + array(layer.bias)
        else:
            values = {nn.ReLU: lambda x: np.maximum(x, 0), nn.Tanh: np.tanh}[type(layer)](values)
    return values


def act(actor, states):
    return np.tanh(run(actor.body, states))


def q_values(critic, states, actions):
    """One row per critic."""
    return np.stack([run(network, states, actions)[..., 0] for network in critic.q_networks])


def sigmoid(values):
    return 1 / (1 + np.exp(-values))


def columns(batch):
    """A batch as flat arrays. ``noise`` collects, in order, the random numbers that are drawn from it later."""
    noise = []

    def recording(draw):
        def recorded(*shape):
            noise.append(array(values := draw(*shape)))
            return values

        return recorded

    batch.noise.normal, batch.noise.uniform = recording(batch.noise.normal), recording(batch.noise.uniform)
    return SimpleNamespace(
        s=array(batch.inputs),
        a=array(batch.actions),
        s2=array(batch.next_inputs),
        r=array(batch.rewards)[:, 0],
        done=array(batch.dones)[:, 0],
        w=array(th.ones(len(batch), 1) if batch.weights is None else batch.weights)[:, 0],
        noise=noise,
    )
