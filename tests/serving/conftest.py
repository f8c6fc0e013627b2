import contextlib
import socket
import threading
import types
from pathlib import Path

import pytest
import uvicorn

import rolebreak_jax as rb
from rolebreak_jax.detection.scorer import Scorer
from rolebreak_jax.serving.app import make_app
from rolebreak_jax.serving.gate import Access
from rolebreak_jax.serving.service import Service
from rolebreak_jax.text.prompts import is_yes_no_question

THRESHOLD = 0.03  # Low enough for most captions to have a flag.


@contextlib.contextmanager
def listening(service, **access):
    """Serves on loopback from a thread, and yields the port."""
    app = make_app(service, Access(**{"places": 64} | access))
    server = uvicorn.Server(uvicorn.Config(app, log_level="critical", lifespan="on"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture(scope="module")
def served(scenes):
    """The demo's model as a warm service, with its probes and the files of some scenes."""
    captions, answers = (rb.load_probe(scenes.root / name / "probe") for name in ("coco", "pope"))
    scorers = [Scorer.for_model(scenes.model, p, threshold=THRESHOLD) for p in (captions, answers)]
    limits = {"max_new_tokens": 80, "context_length": 320, "batch_size": 4}
    service = Service(
        scenes.model, lambda q: scorers[is_yes_no_question(q)], "demo", repair="resample", **limits
    )
    service.warm_up()
    files = [path.read_bytes() for path in sorted(Path(scenes.files.images).iterdir())[:14]]

    def detect(messages, probe=captions, **options):
        options = {"max_new_tokens": 80, "threshold": THRESHOLD} | options
        return rb.detect(scenes.model, probe, messages=messages, **options)

    return types.SimpleNamespace(service=service, files=files, detect=detect, answers=answers)


@pytest.fixture
def port(served):
    with listening(served.service) as number:
        yield number
