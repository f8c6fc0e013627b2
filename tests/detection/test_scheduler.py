"""Requests join, fail and leave a running batch, and each gets what it would get alone."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import rolebreak_jax as rb
from rolebreak_jax.detection.requests import Options, Request
from rolebreak_jax.detection.scheduler import Scheduler
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.engine.tracing import make_conversation
from rolebreak_jax.models import memory
from rolebreak_jax.models.conversation import Conversation, Message
from tests.detection.test_live import PROMPT, image

QUESTION = "Is there a dog in the image?"


@pytest.fixture(scope="module")
def probes(scenes):
    return {
        PROMPT: rb.load_probe(scenes.root / "coco/probe"),
        QUESTION: rb.load_probe(scenes.root / "pope/probe"),
    }


@pytest.fixture(scope="module")
def request_for(scenes, probes):
    def make(number, prompt=PROMPT, response=None, threshold=None, **options):
        return Request(
            conversation=make_conversation(scenes.model, image(scenes, number), prompt),
            scorer=Scorer.for_model(scenes.model, probes[prompt], threshold=threshold),
            response=response,
            options=Options(**{"max_new_tokens": 80} | options),
        )

    return make


def test_requests_with_settings_of_their_own_join_a_running_batch(scenes, probes, request_for):
    settings = [
        {},
        {"temperature": 4.0, "top_p": 0.99, "seed": 3},
        {"max_new_tokens": 3},
        {"prompt": QUESTION},
        {"response": "A dog and a **kite**."},
        {"threshold": 0, "retries": 2, "plausibility": 0},
        {"threshold": 0.03, "repair": "drop"},
    ]
    scheduler, jobs = Scheduler(scenes.model), []
    for number, own in enumerate(settings, 1):
        jobs.append(scheduler.submit(request_for(number, **own)))
        scheduler.step()
        assert number > 3 or not jobs[0].done
    for number, (own, found) in enumerate(zip(settings, scheduler.results(jobs), strict=True), 1):
        probe, own = probes[own.get("prompt", PROMPT)], {"max_new_tokens": 80} | own
        alone = rb.detect(scenes.model, probe, image(scenes, number), **own)
        assert (found.text, found.unit, found.truncated) == (
            alone.text,
            alone.unit,
            alone.truncated,
        )
        np.testing.assert_allclose(
            *([span.probability for span in each.spans] for each in (found, alone)), atol=1e-3
        )
    assert scheduler.idle


def test_a_failed_or_cancelled_request_costs_no_other(scenes, request_for):
    scheduler = Scheduler(scenes.model)
    kept, cancelled = (scheduler.submit(request_for(number)) for number in (1, 2))
    scheduler.step()
    too_long = scheduler.submit(request_for(3, response="A dog. " * 5000))
    given = scheduler.submit(request_for(3, response="A dog."))
    scheduler.cancel(cancelled)
    assert set(scheduler.step()) == {too_long, given, cancelled}
    for job, message in ((too_long, "context"), (cancelled, "cancelled")):
        with pytest.raises(rb.RoleBreakError, match=message):
            job.result()
    so_far = cancelled.text
    (found,) = scheduler.results([kept])
    assert found.text == rb.generate(scenes.model, image(scenes, 1), PROMPT, 80).text
    assert (cancelled.text, given.result().spans[0].text) == (so_far, "dog")


def test_a_long_request_lowers_the_batch_and_stops_no_other(scenes, request_for, monkeypatch):
    model, short, long = scenes.model, request_for(1), request_for(2, max_new_tokens=400)
    weights = memory.weight_bytes(model.family, model.dtype, 1)
    one_long = memory.cache_bytes(model.family.decoder_config, model.dtype, 1, tokens=500)
    monkeypatch.setattr(model.devices, "capacity", lambda: weights + one_long)
    scheduler = Scheduler(model, batch_size=4)
    jobs = [scheduler.submit(short)]
    scheduler.step()
    jobs.append(scheduler.submit(long))
    texts = [found.text for found in scheduler.results(jobs)]
    assert texts == [rb.generate(model, image(scenes, n), PROMPT, 80).text for n in (1, 2)]


@pytest.mark.parametrize("where", ["engine.decoding.run_prefixes", "detection.scorer._read_block"])
def test_an_interruption_fails_the_running_jobs_and_no_later_one(scenes, request_for, where):
    scheduler = Scheduler(scenes.model)
    jobs = [scheduler.submit(request_for(number)) for number in (1, 2)]
    with (
        mock.patch(f"rolebreak_jax.{where}", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        scheduler.results(jobs)
    for job in jobs:
        with pytest.raises(rb.RoleBreakError, match="stopped by KeyboardInterrupt"):
            job.result()
    with pytest.raises(ValueError, match="invalid literal"):
        scheduler.submit(request_for(1, response=["no id"]))
    assert scheduler.results([scheduler.submit(request_for(1))])[0].spans
    assert scheduler.idle


def test_a_conversation_that_cannot_run_is_refused_and_not_cut_short(scenes, request_for):
    first = request_for(1)
    messages = *first.conversation.messages, Message("assistant", ("A dog. " * 3000,))
    longer = Conversation((*messages, Message("user", ("And?",))))
    job = Scheduler(scenes.model).submit(Request(conversation=longer, scorer=first.scorer))
    with pytest.raises(rb.RoleBreakError, match="context length"):
        job.result()


def test_the_scorer_needs_no_model():
    code = "import sys, rolebreak_jax.detection.scorer; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = "flax", "transformers", "rolebreak_jax.models", "rolebreak_jax.engine"
    assert not [name for name in modules if name.startswith(heavy)]
