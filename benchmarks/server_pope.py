"""lmms-eval's own API client asks the server POPE's questions, and should get `extract`'s answers.

It needs the lmms-eval package.
"""

import re
import tempfile
import types
from collections.abc import Sequence
from typing import Any

from absl import app, flags
from lmms_eval.models.chat.openai import OpenAICompatible

import rolebreak_jax as rb
from benchmarks.common import pope_on, report
from benchmarks.server_clients import LOOPBACK, metric, our_server
from rolebreak_jax.data.benchmarks.example import Example
from rolebreak_jax.extraction import Settings, extract
from rolebreak_jax.models.nn.precision import fastest_type
from rolebreak_jax.units import own_answers

ANNOTATIONS = flags.DEFINE_list("annotations", None, "POPE's files.", required=True)
IMAGES = flags.DEFINE_string("images", None, "The folder of its photographs.", required=True)
COUNT = flags.DEFINE_integer("count", 6, "How many photographs.")
# As in lmms-eval's own task for POPE.
_GENERATION = {"max_new_tokens": 128, "temperature": 0, "top_p": 1.0, "do_sample": False}


def main(_: Sequence[str]) -> None:
    benchmark = pope_on(ANNOTATIONS.value, IMAGES.value, COUNT.value)
    with tempfile.TemporaryDirectory() as workdir:
        extract(lambda: rb.load_model("smolvlm", fastest_type()), benchmark, workdir, Settings())
        rows = rb.load_features(workdir)
        own = own_answers(rows)
        expected = dict(zip(rows.example_ids[own], rows.texts[own], strict=True))

    def messages(example: Example) -> list[dict[str, Any]]:
        assert benchmark.evidence
        image = {"type": "image", "url": benchmark.evidence(example.image_id)}
        return [{"role": "user", "content": [image, {"type": "text", "text": example.prompt}]}]

    with our_server() as (port, _process):
        address = f"http://{LOOPBACK}:{port}/v1"
        client = OpenAICompatible(model_version="smolvlm", base_url=address, api_key="none")
        client.task_dict = {"pope": {"test": benchmark.examples}}
        requests = [
            types.SimpleNamespace(args=(example.prompt, messages, _GENERATION, row, "pope", "test"))
            for row, example in enumerate(benchmark.examples)
        ]
        texts = [result.text for result in client.generate_until(requests)]
        pairs = zip(benchmark.examples, texts, strict=True)
        # A reply may go on after its first word, as in "No, there is no car".
        differing = [
            (e.id, text) for e, text in pairs if not re.match(rf"{expected[e.id]}\b", text)
        ]
        report(
            questions=len(texts),
            at_once=client.num_concurrent,
            same_answer=len(texts) - len(differing),
            differing=differing,
            compilations_after_ready=metric(port, "rolebreak_compilations_total"),
        )


if __name__ == "__main__":
    app.run(main)
