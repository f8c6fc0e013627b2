"""Captioning at LLaVA-1.5-7B's width, against transformers' `generate` without attentions.

Random weights never stop, so each caption is ended at the length of one that LLaVA-1.5 wrote.
"""

import collections
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import torch
import transformers
from absl import app, flags
from PIL import Image

import rolebreak_jax as rb
from benchmarks import common, peers
from benchmarks.abstract import AbstractModel
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.engine.continuous_batch import ContinuousBatch, Generation
from rolebreak_jax.engine.decoding import Decoding
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.models.model import Model
from rolebreak_jax.text.prompts import CAPTION_PROMPT
from rolebreak_jax.traces import NARROW_CHANNELS

METADATA = flags.DEFINE_string("metadata", "llava-hf/llava-1.5-7b-hf", "Has the config.")
IMAGES = flags.DEFINE_string("images", None, "A folder of photographs.", required=True)
CAPTIONS = flags.DEFINE_string("captions", None, "CHAIR's output, for the lengths.", required=True)
COUNT = flags.DEFINE_integer("count", 32, "Captions in each round.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "Each round has other captions.")
LAYERS = flags.DEFINE_integer("layers", 4, "Decoder layers.")
SCRATCH = flags.DEFINE_string("scratch", "runs/benchmarks", "Keeps the random checkpoints.")
_MAX_NEW_TOKENS = 512


class Run(NamedTuple):
    seconds: float
    step_seconds: float  # The part that follows the towers and the prompts.
    useful: float  # The share of the rows' steps that a caption needed.
    first_ids: list[int]  # The first caption's.


def ours(model: Model, images: Sequence[Image.Image], lengths: Sequence[int]) -> Run:
    """From images to traces, with all that `extract` measures, in the automatic batch."""
    stepping, first_ids = 0.0, list[int]()

    def timed_step() -> list[Generation]:
        nonlocal stepping
        jax.block_until_ready(rows.cache)
        with common.clock() as taken:
            generations = ContinuousBatch.step(rows)
        stepping += taken.seconds - taken.compiling
        return generations

    with common.clock() as whole:
        decoding = Decoding(model, NARROW_CHANNELS)
        for index, image in enumerate(images):
            decoding.submit(make_turn(model, image, CAPTION_PROMPT), _MAX_NEW_TOKENS, owner=index)
        rows = decoding.batch
        vars(rows)["step"] = timed_step
        while not decoding.idle:
            for generation in decoding.step():
                if len(generation.readings) > lengths[generation.owner]:
                    generation.stop()
                    generation.trace()
                    first_ids = first_ids if generation.owner else generation.ids[: lengths[0]]
    return Run(
        whole.seconds - whole.compiling, stepping, rows.useful_steps / rows.row_steps, first_ids
    )


def theirs(
    reference: Reference, turn: Turn, images: Sequence[Image.Image], lengths: list[int], batch: int
) -> Run:
    start, stepping, written = len(turn.prompt.ids), 0.0, []
    with common.clock() as whole:
        for first in range(0, len(images), batch):
            # One more token than the caption has stands for the stop token.
            ends, times = torch.tensor(lengths[first : first + batch]) + start + 1, list[float]()

            def is_done(
                ids: torch.Tensor, _: object, ends: torch.Tensor = ends, times: list[float] = times
            ) -> torch.Tensor:
                times.append(time.perf_counter())
                return ends <= ids.shape[1]

            options = {"max_new_tokens": _MAX_NEW_TOKENS, "eos_token_id": None}
            chosen = images[first : first + batch]
            outputs = peers.caption(reference, chosen, turn, stopping_criteria=[is_done], **options)
            written.append(outputs.sequences[0, start:].tolist())
            stepping += times[-1] - times[0]
            del outputs
    return Run(whole.seconds, stepping, _useful_share(lengths, batch), written[0][: lengths[0]])


def _useful_share(lengths: Sequence[int], batch: int) -> float:
    """For batches that each run until their longest caption ends."""
    batches = [np.array(lengths[i : i + batch]) + 1 for i in range(0, len(lengths), batch)]
    return float(sum(map(np.sum, batches)) / sum(len(each) * each.max() for each in batches))


@torch.inference_mode()
def best_peer_batch(reference: Reference, prompt: int, lengths: Sequence[int]) -> int:
    """The batch in which a useful token costs least, from a few steps in a half-written caption."""
    network, costs = reference.network, {}
    text = network.config.text_config
    for batch in (size for size in (2, 4, 8, 16, 32, 64) if size <= COUNT.value):
        cache = transformers.DynamicCache()
        shape = batch, text.num_key_value_heads, prompt + int(np.mean(lengths)) // 2, text.head_dim
        for layer in range(text.num_hidden_layers):
            cache.update(*torch.ones(2, *shape, dtype=network.dtype), layer)
        times = []
        for _ in range(3):
            with common.clock() as taken:
                network(input_ids=torch.ones(batch, 1, dtype=torch.long), past_key_values=cache)
            times.append(taken.seconds)
        costs[batch] = min(times) / batch / _useful_share(lengths, batch)
    common.report(**{f"peer_ms_a_token_at_{batch}": 1e3 * cost for batch, cost in costs.items()})
    return min(costs, key=costs.__getitem__)


def main(_: Sequence[str]) -> None:
    folder = Path(SCRATCH.value) / f"{Path(METADATA.value).name}-{LAYERS.value}"
    common.write_random_checkpoint(METADATA.value, folder, LAYERS.value)
    model, planned = rb.load_model(folder, peers.DTYPE.value, unroll=True), AbstractModel(folder)
    model.family.stop_ids = planned.family.stop_ids = frozenset()
    captions = [row["caption"] for row in json.loads(Path(CAPTIONS.value).read_text())["sentences"]]
    lengths = [len(model.family.original_tokenizer.tokenize(text)) for text in captions]
    paths = sorted(Path(IMAGES.value).iterdir())[: COUNT.value]
    images = [open_image(path) for path in paths]
    # The schedule depends only on the lengths, so all of them are put through it, with no weights.
    useful = ours(planned, [images[0]] * len(lengths), lengths).useful
    common.report(captions=len(lengths), mean_tokens=float(np.mean(lengths)), useful=useful)

    reference = Reference(model.family, peers.PEER_DTYPE.value)
    reference.network.set_attn_implementation("sdpa")
    turn = make_turn(model, images[0], CAPTION_PROMPT)
    batch = best_peer_batch(reference, len(turn.prompt.ids), lengths)
    assert model.network is not None  # Reads the weights.
    runs, tokens = collections.defaultdict(list), []
    for number in range(ROUNDS.value):
        chosen = lengths[number * COUNT.value :][: len(images)]
        tokens.append(sum(chosen))
        runs["ours"].append(ours(model, images, chosen))
        runs["theirs"].append(theirs(reference, turn, images, chosen, batch))
        same = runs["ours"][-1].first_ids == runs["theirs"][-1].first_ids
        common.report(round=number, same_caption=same, **{k: v[-1][:3] for k, v in runs.items()})
    for field in ("seconds", "step_seconds"):
        taken = {side: [getattr(run, field) for run in runs[side]] for side in runs}
        rates = {
            f"{side}_tokens_a_second": common.spread(np.divide(tokens, seconds).tolist())
            for side, seconds in taken.items()
        }
        common.report(over=field, **rates, times_as_fast=common.times_as_fast(*taken.values()))
    common.report(peer_batch=batch, peak_gb=common.peak_bytes() / 1e9)


if __name__ == "__main__":
    app.run(main)
