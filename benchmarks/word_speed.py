"""What scoring every word, live, adds to the time of a caption, and how that grows with its length.

The model is made to write on to the limit. The scoring is timed where it happens, since it is
smaller than the drift of a shared machine between two runs.
"""

import time
from collections.abc import Sequence
from typing import Any

from absl import app, flags

import rolebreak_jax as rb
from benchmarks.common import report, spread
from rolebreak_jax.engine.continuous_batch import Generation
from rolebreak_jax.engine.decoding import Decoding

MODEL = flags.DEFINE_string("model", "smolvlm", "A model that comes with a word probe.")
IMAGE = flags.DEFINE_string("image", None, "A photograph.", required=True)
LENGTHS = flags.DEFINE_list("lengths", ["150", "1500"], "The captions' numbers of tokens.")
ROUNDS = flags.DEFINE_integer("rounds", 1, "Timed runs of each length, after one to compile.")


def main(_: Sequence[str]) -> None:
    model = rb.load_model(MODEL.value, "bfloat16")
    Generation.refused = property(lambda each: list(each.family.stop_ids))  # type: ignore[assignment, method-assign]
    in_model, step = [0.0], Decoding.step

    def timed_step(decoding: Decoding) -> Any:
        start = time.perf_counter()
        grown = step(decoding)
        in_model[0] += time.perf_counter() - start
        return grown

    Decoding.step = timed_step  # type: ignore[method-assign, assignment]
    for length in map(int, LENGTHS.value):
        decoding, scoring = [], []
        for _round in range(1 + ROUNDS.value):
            # Sampling keeps a long caption from falling into a loop.
            stream = rb.stream(model, image=IMAGE.value, max_new_tokens=length, temperature=0.7)
            in_model[0], start = 0.0, time.perf_counter()
            words = len(stream.result().spans)
            decoding.append(in_model[0])
            scoring.append(time.perf_counter() - start - in_model[0])
        shares = [100 * added / own for added, own in zip(scoring, decoding, strict=True)]
        figures = {"decoding": decoding, "scoring": scoring, "percent_added": shares}
        report(tokens=length, words=words, **{k: spread(v[1:]) for k, v in figures.items()})


if __name__ == "__main__":
    app.run(main)
