"""A fixed set of shapes for every program, so that a server can compile them all in advance.

Elsewhere the engine fits each shape to the work at hand, and compiles it when it first appears.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from PIL import Image

from rolebreak_jax.engine import batching, programs, turns
from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.models.conversation import Conversation
from rolebreak_jax.models.families.family import Family
from rolebreak_jax.models.model import Model
from rolebreak_jax.padding import bucket, pad_to, power_of_two
from rolebreak_jax.text.prompts import CAPTION_PROMPT

Inputs = dict[str, np.ndarray]  # What the encoder reads for one image.

MOST_ALTERNATIVES = 20  # The likeliest tokens that each step reports, as in OpenAI's API.
REPLAYED_AT_ONCE = 64  # A branch reads its kept tokens again in passes of this many.
_USUAL_CONTEXT, _ROOM_FOR_TEXT = 2048, 1024
_MOST_ROWS_ON_A_CPU = 16
_CLOSEST_SIZES = 1.3  # A size is worth its compilation only if the next is this many times it.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Capacities:
    """The sizes that work is padded up to, each in ascending order."""

    context: int  # The most tokens in a prompt and its response together.
    rows: tuple[int, ...]  # Of the decoding batch, on each group of devices.
    slots: tuple[int, ...]  # Of the decoding cache. A prompt's own cache always has the most.
    prompts: tuple[int, ...]  # The tokens in a prompt's pass.
    forced: tuple[int, ...]  # The tokens in a teacher-forced pass.
    images: tuple[dict[str, jax.ShapeDtypeStruct], ...]  # The encoder's inputs.
    embedding: jax.ShapeDtypeStruct  # [1 + deep, D]: what the encoder gives for one image token.
    branches: bool  # Whether responses may be branched, as the repair `resample` does.
    sample: Turn  # An ordinary question about a blank image, to warm up with.

    def check(self, turn: Turn) -> None:
        """Refuses a turn that does not fit the context."""
        if (length := len(turn.prompt.ids) + max(len(turn.ids), 1)) > self.context:
            raise RoleBreakError(
                f"The conversation takes {length:,} tokens with its images, but the context length "
                f"is {self.context:,}. Shorten it, or raise the server's --context_length."
            )

    def padded_image(self, inputs: Inputs) -> Inputs:
        """Pads an image to the smallest size that holds it. If none does, it keeps its own."""
        for size in self.images:
            if all(np.less_equal(inputs[name].shape, size[name].shape).all() for name in size):
                return {name: pad_to(inputs[name], size[name].shape) for name in size}
        return inputs


def smallest(sizes: Sequence[int], needed: int) -> int:
    """The smallest of `sizes` that is at least `needed`, or else the largest."""
    return next((size for size in sizes if size >= needed), sizes[-1])


def choose_capacities(
    model: Model, context: int | None = None, batch_size: int | None = None, branches: bool = False
) -> Capacities:
    """Chooses a few sizes of each kind, up to these limits. A limit of None is chosen too."""
    family = model.family
    photograph = turns.prepare_image(family, Image.new("RGB", (640, 480)))
    sample = turns.ask(family, Conversation.about(photograph, CAPTION_PROMPT))
    usual, most = len(sample.prompt.ids), family.decoder_config.context_length
    if context is None:
        context = min(max(_USUAL_CONTEXT, power_of_two(usual + _ROOM_FOR_TEXT)), most)
    if not usual < context <= most:
        raise RoleBreakError(
            f"context_length must be from {usual + 1} to {most} for this model, not {context}."
        )
    if batch_size is None:
        # A response that may be branched holds two more caches, beside its row.
        batch_size = max(batching.decoding_batch_size(model, context, ()) // (1 + 2 * branches), 1)
        batch_size = min(batch_size, _MOST_ROWS_ON_A_CPU) if model.devices.on_cpu else batch_size
    batching.check_fit(model, context, batch_size)
    longest, after_image = _round_up(context, 32), usual - turns.shareable(family, sample.prompt)
    inputs = batching.stack(model, [turns.encoder_inputs(family, [sample])] * len(model.devices))
    first = jax.tree.map(lambda array: array[0], inputs)
    encoded = jax.eval_shape(programs.encode, model.network, None, first)
    # A CPU compiles slowly, and has two sizes of batch, so it makes do with fewer lengths.
    factor, most_slots = 2 + model.devices.on_cpu, _round_up(context + batching.STEPS_A_CALL, 64)
    return Capacities(
        context=context,
        # On an accelerator an empty row costs almost nothing. On a CPU it slows a lone client.
        rows=tuple(sorted({1, batch_size})) if model.devices.on_cpu else (batch_size,),
        slots=_ladder(_round_up(usual + 96, 64), most_slots, factor),
        prompts=_ladder(bucket(usual + 16), longest, factor),
        forced=_ladder(min(bucket(after_image + 8), longest), longest, 3),
        images=_image_sizes(family, context),
        embedding=jax.ShapeDtypeStruct(encoded.shape[2:], encoded.dtype),
        branches=branches,
        sample=sample,
    )


def _round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def _ladder(first: int, last: int, factor: int) -> tuple[int, ...]:
    return (
        (first, *_ladder(first * factor, last, factor))
        if first * _CLOSEST_SIZES < last
        else (last,)
    )


def _image_sizes(family: Family, context: int) -> tuple[dict[str, jax.ShapeDtypeStruct], ...]:
    """The sizes that the family's own preprocessing gives to pictures of many shapes."""
    found: dict[int, dict[str, jax.ShapeDtypeStruct]] = {}
    for inputs in _sample_inputs(family, context):
        size = {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in inputs.items()}
        found[sum(array.size for array in inputs.values())] = size
    kept: list[int] = []
    for values in sorted(found, reverse=True):
        if not kept or values * _CLOSEST_SIZES < kept[-1]:
            kept.append(values)
    return tuple(found[values] for values in reversed(kept))


def _sample_inputs(family: Family, context: int) -> Iterator[Inputs]:
    shapes = [(640, 480)]
    if not family.fixed_size:
        shapes += [(side, side) for side in np.geomspace(128, 4096, 16).astype(int).tolist()]
        shapes += [(side, side * 3 // part) for side in (1024, 4096) for part in (4, 6, 12)]
    # An encoder that reads the question also has a size for each length of that.
    lengths = (1, 50, 100, 200, 400) if family.reads_question else (1,)
    for shape in shapes:
        with contextlib.suppress(RoleBreakError):  # What the family refuses needs no size.
            image = turns.prepare_image(family, Image.new("RGB", shape))
            for words in lengths if len(image.cells) < context else ():
                yield family.encoder_inputs(image, [" ".join("a" * words)])
