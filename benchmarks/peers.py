"""What transformers on torch does in our place: two ways to get allocations, and captioning."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from absl import flags
from PIL import Image

from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.models.nn.precision import DTYPES

_HELP = "Without bfloat16 instructions, a CPU is faster in float32."
DTYPE = flags.DEFINE_enum("dtype", "float32", DTYPES, f"Our type. {_HELP}")
PEER_DTYPE = flags.DEFINE_enum("peer_dtype", "float32", DTYPES, "The peers' type.")


def _pool(attentions: Sequence[Any], rows: Any, sources: np.ndarray) -> np.ndarray:
    """Maps [1, H, T, S] -> allocations [rows, L, H, 4]."""
    weights = torch.stack([layer[0, :, rows] for layer in attentions if layer is not None]).float()
    return (weights @ torch.eye(4)[sources]).permute(2, 0, 1, 3).numpy()


@torch.inference_mode()
def plain(reference: Reference, image: Image.Image, turn: Turn) -> np.ndarray:
    """One eager pass with `output_attentions` for one forced answer, as published code does."""
    tokens = turn.tokens()
    outputs = reference.network(
        **reference.inputs(image, turn.question, tokens.ids), output_attentions=True
    )
    outputs = getattr(outputs, "language_model_outputs", outputs)
    return _pool(outputs.attentions, [-1], tokens.sources)[0]


@torch.inference_mode()
def tuned(reference: Reference, image: Image.Image, turns: Sequence[Turn]) -> np.ndarray:
    """For LLaVA: all of an image's forced answers [turns, L, H, 4], with their log-probabilities.

    The prompts' common beginning is cached with SDPA. The distinct questions and their answers
    then go through one masked eager pass, with logits only where an answer is predicted.
    """
    prompts = {turn.question: turn.prompt for turn in turns}
    first, shortest = turns[0].prompt, min(len(prompt.ids) for prompt in prompts.values())
    agree = np.all([p.ids[:shortest] == first.ids[:shortest] for p in prompts.values()], 0)
    shared = int(np.argmin(np.append(agree[:-1], False)))
    network = reference.network
    network.set_attn_implementation("sdpa")
    inputs = reference.inputs(image, "", first.ids[:shared])
    cache = network(**inputs, use_cache=True, logits_to_keep=1).past_key_values

    ids: list[int] = []
    positions: list[int] = []
    asked, answers = {}, []
    for question, prompt in prompts.items():
        asked[question] = range(len(ids), len(ids) + len(prompt.ids) - shared)
        ids += prompt.ids[shared:].tolist()
        positions += range(shared, len(prompt.ids))
    sources = np.concatenate([first.sources[:shared], [2] * len(ids), [3] * len(turns)])
    visible = np.eye(len(sources), dtype=bool)[shared:]
    visible[:, :shared] = True
    for span in asked.values():
        own = slice(shared + span.start, shared + span.stop)
        visible[span.start : span.stop, own] = np.tri(len(span), dtype=bool)
    for turn in turns:
        answers.append(len(ids))
        visible[len(ids)] |= visible[asked[turn.question][-1]]
        ids += turn.ids
        positions.append(len(turn.prompt.ids))
    network.set_attn_implementation("eager")
    outputs = network(
        input_ids=torch.tensor([ids]),
        position_ids=torch.tensor([positions]),
        attention_mask=torch.where(torch.tensor(visible), 0, -torch.inf).to(network.dtype)[
            None, None
        ],
        past_key_values=cache,
        output_attentions=True,
        logits_to_keep=torch.tensor([span[-1] for span in asked.values()]),
    )
    outputs.logits.float().log_softmax(-1)
    return _pool(outputs.attentions, answers, sources)


@torch.inference_mode()
def caption(reference: Reference, images: Sequence[Image.Image], turn: Turn, **options: Any) -> Any:
    """One greedy batch of `generate`, with the same prompt for each image."""
    each = [reference.inputs(image, turn.question, turn.prompt.ids) for image in images]
    inputs = {key: torch.cat([one[key] for one in each]) for key in each[0]}
    return reference.network.generate(
        **inputs, do_sample=False, pad_token_id=0, return_dict_in_generate=True, **options
    )
