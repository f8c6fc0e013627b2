"""How much longer a caption takes with `--repair=resample`, on the built-in model."""

from collections.abc import Sequence
from pathlib import Path

from absl import app, flags, logging

import rolebreak_jax as rb
from benchmarks import common
from rolebreak_jax.detection.requests import Options, Request
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine import variants
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.engine.tracing import make_turn
from rolebreak_jax.engine.turns import Turn
from rolebreak_jax.models.model import Model
from rolebreak_jax.text.prompts import CAPTION_PROMPT

IMAGES = flags.DEFINE_string("images", None, "A folder of photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 48, "Photographs in each round.")
ROUNDS = flags.DEFINE_integer("rounds", 3, "Each round has other photographs.")


def seconds(model: Model, scorer: Scorer, calls: Sequence[list[Turn]]) -> tuple[float, float]:
    """Plain decoding, with no probe, and then repaired decoding. Compiling is not counted."""
    options = Options(repair="resample")
    with common.clock() as plain:
        for turns in calls:
            list(decode(model, turns, options.max_new_tokens))
    with common.clock() as repaired:
        for turns in calls:
            scheduler = Scheduler(model)
            requests = (
                Request(conversation=turn.conversation, scorer=scorer, options=options)
                for turn in turns
            )
            scheduler.results(map(scheduler.submit, requests))
    return plain.seconds - plain.compiling, repaired.seconds - repaired.compiling


def main(_: Sequence[str]) -> None:
    logging.set_verbosity(logging.WARNING)
    model = rb.load_model("builtin", unroll=True)
    scorer = Scorer.for_model(model, rb.load_probe("builtin/captions"))
    paths = sorted(Path(IMAGES.value).iterdir())[: COUNT.value * ROUNDS.value]
    turns = [make_turn(model, path, CAPTION_PROMPT) for path in paths]
    # The tower is much of this small model's work, which would hide the cost of the repair.
    encoded, decoder = variants.encode_once(model, turns), variants.without_encoder(model)
    for part, network, asked in (("all", model, turns), ("decoder", decoder, encoded)):
        rounds = [asked[number :: ROUNDS.value] for number in range(ROUNDS.value)]
        for way in ("together", "one by one"):
            calls = [[each] if way == "together" else [[r] for r in each] for each in rounds]
            plain, repaired = zip(*(seconds(network, scorer, each) for each in calls), strict=True)
            common.report(
                part=part,
                way=way,
                plain_seconds=common.spread(plain),
                times_as_long=common.times_as_fast(plain, repaired),
            )


if __name__ == "__main__":
    app.run(main)
