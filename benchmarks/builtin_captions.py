"""Captioning photographs with the built-in model's real weights, against batched transformers.

Both sides go from image files to captions with allocations. The peer uses eager attention, since no
other kind returns the weights.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from absl import app, flags

import rolebreak_jax as rb
from benchmarks import common, peers
from rolebreak_jax.data.formats.images import open_image
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.interop.reference import Reference
from rolebreak_jax.method.sources import SELF
from rolebreak_jax.models.model import Model
from rolebreak_jax.text.prompts import CAPTION_PROMPT

IMAGES = flags.DEFINE_string("images", None, "A folder of photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 200, "How many of them.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "How many times each side is timed.")
_MAX_NEW_TOKENS = 64

Caption = tuple[list[int], np.ndarray]  # The tokens, and their allocations [T, L, H, 4].


def ours(model: Model, paths: Sequence[Path]) -> list[Caption]:
    turns = [make_turn(model, path, CAPTION_PROMPT) for path in paths]
    traces = dict(decode(model, turns, _MAX_NEW_TOKENS))
    ordered = [traces[turn] for turn in turns]
    return [(t.token_ids[t.sources == SELF].tolist(), t.allocations) for t in ordered]


def theirs(model: Model, reference: Reference, paths: Sequence[Path], batch: int) -> list[Caption]:
    turn = make_turn(model, paths[0], CAPTION_PROMPT)
    sources = np.append(turn.prompt.sources, [SELF] * _MAX_NEW_TOKENS)
    by_source, stops, captions = torch.eye(4)[sources], list(model.family.stop_ids), []
    options = {"max_new_tokens": _MAX_NEW_TOKENS, "eos_token_id": stops, "output_attentions": True}
    for first in range(0, len(paths), batch):
        images = [open_image(path) for path in paths[first : first + batch]]
        outputs = peers.caption(reference, images, turn, **options)
        steps = [torch.stack(layers, 1)[..., 0, :].float() for layers in outputs.attentions[1:]]
        shares = torch.stack([step @ by_source[: step.shape[-1]] for step in steps], 1).numpy()
        for row, ids in enumerate(outputs.sequences[:, len(turn.prompt.ids) :].tolist()):
            count = next((i for i, token in enumerate(ids) if token in stops), len(ids))
            captions.append((ids[:count], shares[row, :count]))
    return captions


def main(_: Sequence[str]) -> None:
    paths = sorted(Path(IMAGES.value).iterdir())[: COUNT.value]
    model = rb.load_model("builtin", peers.DTYPE.value, unroll=True)
    reference, trials = Reference(model.family, peers.PEER_DTYPE.value), {}
    ours(model, paths[:1])  # Reads the weights.
    theirs(model, reference, paths[:1], 1)
    for batch in (8, 16, 32):
        with common.clock() as taken:
            theirs(model, reference, paths[:32], batch)
        trials[batch] = taken.seconds
    batch, our_seconds, their_seconds = min(trials, key=trials.__getitem__), [], []
    for _round in range(ROUNDS.value):
        with common.clock() as taken:
            our_captions = ours(model, paths)
        our_seconds.append(taken.seconds - taken.compiling)
        with common.clock() as taken:
            their_captions = theirs(model, reference, paths, batch)
        their_seconds.append(taken.seconds)
    same = [(a, b) for a, b in zip(our_captions, their_captions, strict=True) if a[0] == b[0]]
    common.report(
        our_seconds=common.spread(our_seconds),
        their_seconds=common.spread(their_seconds),
        times_as_fast=common.times_as_fast(our_seconds, their_seconds),
        peer_batch=batch,
        same_captions=len(same),
        largest_difference=max(float(np.abs(a[1][: len(b[1])] - b[1]).max()) for a, b in same),
    )


if __name__ == "__main__":
    app.run(main)
