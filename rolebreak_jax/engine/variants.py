"""Copies of a model that share its weights, for trials that run the same images many times."""

import copy
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from flax import nnx

from rolebreak_jax.engine import batching, programs
from rolebreak_jax.engine.turns import Turn, encoder_inputs
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.families.family import Network
from rolebreak_jax.models.model import Model
from rolebreak_jax.models.nn.push import Push


def pushed(model: Model, shares: np.ndarray, strengths: np.ndarray) -> Model:
    """Returns a copy of the model whose heads are pushed at every token of a response.

    Args:
      model: The model, which is not changed.
      shares: [L, H, 4], the shares towards which each head of the first L attention layers moves.
      strengths: [L, H], how far each moves, as `Push` defines it.
    """
    decoder = jax.tree.map(lambda array: array, model.network.decoder)
    stacks = [block.self_attn for block in decoder.layers if block.self_attn is not None]
    attending = sorted(layer for stack in stacks for layer in stack.k_proj.weight.layers)
    rest = (0, len(attending) - len(shares)), (0, 0)
    shares, strengths = np.pad(shares, (*rest, (0, 0)), mode="edge"), np.pad(strengths, rest)
    for stack in stacks:
        own = np.searchsorted(attending, stack.k_proj.weight.layers)
        arrays = [array[own].astype(np.float32) for array in (shares, strengths)]
        stack.push = nnx.data(Push(*jax.device_put(arrays, model.devices.sharding("", ()))))
    return _with_network(model, Network(model.network.encoder, decoder))


class _Encoded(nnx.Module):
    """Takes the encoder's place for images that have been through it already."""

    def __call__(self, encoded: jax.Array, **_: jax.Array) -> jax.Array:
        return encoded


def encode_once(model: Model, asked: Sequence[Turn]) -> list[Turn]:
    """Runs the image encoder, and returns the turns for the model that `without_encoder` gives."""
    if model.network.encoder is None:
        return list(asked)
    encoded, width = [], len(model.devices)
    for start in range(0, len(asked), width):
        chosen = asked[start : start + width]
        inputs = [encoder_inputs(model.family, [turn]) for turn in chosen]
        batch = batching.stack(model, batching.fill(inputs, width))
        outputs = np.asarray(model.devices.run(programs.encode, model.network, None, batch))
        for turn, output in zip(chosen, outputs, strict=False):
            image, question = turn.conversation.single_turn()
            image = dataclasses.replace(image, inputs={"encoded": output[0]})
            encoded.append(
                dataclasses.replace(turn, conversation=Conversation.about(image, question))
            )
    return encoded


def without_encoder(model: Model) -> Model:
    encoder = None if model.network.encoder is None else _Encoded()
    return _with_network(model, Network(encoder, model.network.decoder))


def _with_network(model: Model, network: Network) -> Model:
    variant = copy.copy(model)
    variant.network = network
    return variant
