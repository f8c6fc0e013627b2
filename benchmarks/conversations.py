"""SmolVLM's shipped caption and word probes on a second turn, and after another image.

Each is judged on the COCO objects in the model's own description of the last image.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from absl import app, flags
from sklearn.metrics import roc_auc_score

import rolebreak_jax as rb
from benchmarks.common import rate_with_interval, report
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine import turns
from rolebreak_jax.engine.decoding import decode
from rolebreak_jax.models.conversation import Conversation, Message
from rolebreak_jax.text.prompts import CAPTION_PROMPT
from rolebreak_jax.traces import Trace

MODEL = flags.DEFINE_string("model", "smolvlm", "smolvlm or smolvlm-500m.")
ANNOTATIONS = flags.DEFINE_list("annotations", None, "Instances and captions.", required=True)
IMAGES = flags.DEFINE_string("images", None, "The folder of photographs.", required=True)
COUNT = flags.DEFINE_integer("num_images", 160, "How many.")
_FIRST_QUESTION, _MOST_TOKENS = "Describe this image briefly.", 96


def main(_: Sequence[str]) -> None:
    model = rb.load_model(MODEL.value, "bfloat16")
    benchmark = load_benchmark(
        "coco", ANNOTATIONS.value, images=IMAGES.value, num_images=COUNT.value
    )
    assert benchmark.evidence
    images = [model.family.prepare(benchmark.evidence(e.image_id)) for e in benchmark.examples]

    def replies(conversations: Sequence[Conversation]) -> list[Trace]:
        asked = [turns.ask(model.family, conversation) for conversation in conversations]
        traces = dict(decode(model, asked, _MOST_TOKENS, batch_size=16))
        return [traces[turn] for turn in asked]

    first = [Conversation.about(image, _FIRST_QUESTION) for image in images]
    earlier = [
        (*asked.messages, Message("assistant", (reply.text,)))
        for asked, reply in zip(first, replies(first), strict=True)
    ]
    settings = {
        "one turn": [Conversation.about(image, CAPTION_PROMPT) for image in images],
        "second turn": [
            Conversation((*said, Message("user", (CAPTION_PROMPT,)))) for said in earlier
        ],
        "second image": [
            Conversation((*earlier[place - 1], Message("user", (image, CAPTION_PROMPT))))
            for place, image in enumerate(images)
        ],
    }
    written = {name: replies(conversations) for name, conversations in settings.items()}
    for task, (name, traces) in itertools.product(("words", "captions"), written.items()):
        scorer = Scorer.for_model(model, rb.load_probe(f"{MODEL.value}/{task}"))
        rows = [
            (place, span.category not in (example.objects or ()), span.probability, span.flagged)
            for place, (example, trace) in enumerate(zip(benchmark.examples, traces, strict=True))
            for span in scorer.detection(CAPTION_PROMPT, trace).spans
            if span.category and not span.repeated
        ]
        places, wrong, probabilities, flagged = map(np.array, zip(*rows, strict=True))
        report(
            probe=task,
            setting=name,
            mentions=len(rows),
            wrong=float(wrong.mean()),
            auroc=roc_auc_score(wrong, probabilities),
            false_alarms=rate_with_interval(flagged[~wrong], places[~wrong]),
            caught=float(flagged[wrong].mean()),
        )


if __name__ == "__main__":
    app.run(main)
