"""The server on loopback: with OpenAI's own client, with bad requests, and in a browser."""

import base64
import dataclasses
import gc
import io
import json
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import numpy as np
import openai
import pytest
from PIL import Image

import rolebreak_jax as rb
from benchmarks.server_clients import (
    CHAT,
    MixedLoad,
    answer,
    asking,
    chunks,
    good_bodies,
    metric,
    opened,
    our_server,
)
from rolebreak_jax.detection.job import Job
from rolebreak_jax.engine import prefixes
from rolebreak_jax.engine.continuous_batch import Generation
from rolebreak_jax.serving import images
from rolebreak_jax.serving.worker import Order
from tests.serving.conftest import listening

MARKUP = '</script><img src=x onerror="document.title=1"> {{ 7*7 }}'


@pytest.fixture
def client(port):
    with openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="-", max_retries=0) as made:
        yield made


def in_three_ways(client, **request):
    """The choices of a whole reply, of a stream joined by hand, and of the `.stream()` helper."""
    request = {"model": "demo"} | request
    whole = client.chat.completions.create(**request).model_dump()["choices"]
    joined = [{"message": {"content": "", "spans": []}} for _ in whole]
    for chunk in client.chat.completions.create(**request, stream=True):
        (choice,) = chunk.choices
        message = joined[choice.index]["message"]
        message["content"] += choice.delta.content or ""
        message["spans"] += getattr(choice.delta, "spans", [])
        joined[choice.index]["finish_reason"] = choice.finish_reason
    with client.chat.completions.stream(**request) as stream:
        helped = stream.until_done().current_completion_snapshot.model_dump()["choices"]
    return whole, joined, helped


def assert_same(message, detection):
    assert message["content"] == detection.text
    expected = [{"index": i} | dataclasses.asdict(s) for i, s in enumerate(detection.spans)]
    assert message["spans"] == [pytest.approx(span, abs=1e-3) for span in expected]


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def error_of(port, body, path=CHAT, **headers):
    with opened(port, path, body, **headers) as response:
        return response.status, json.load(response)["error"]["message"]


def test_the_official_client_gets_the_spans_of_detect(served, client):
    first, second = served.files[:2]
    later = [{"role": "assistant", "content": "A dog."}, *asking(second)]
    question = "Is there a dog in the image?\nAnswer the question using a single word or phrase."
    for messages, options in (
        (asking(first), {}),
        (asking(second), {"temperature": 2.0, "top_p": 0.9, "seed": 5}),
        ([{"role": "developer", "content": "Be brief."}, *asking(first), *later], {}),
        (asking(first, question), {"probe": served.answers}),
    ):
        expected = served.detect(messages, **options)
        options.pop("probe", None)
        ways = in_three_ways(client, messages=messages, **options)
        for (choice,) in ways:
            assert_same(choice["message"], expected)
            assert choice["finish_reason"] == ("length" if expected.truncated else "stop")
        for (choice,) in ways[::2]:
            said = [choice["message"][key] for key in ("unscored", "threshold", "calibrated")]
            assert said == [expected.unscored, expected.threshold, expected.calibrated]
    assert [model.id for model in client.models.list()] == ["demo", "demo:marked", "demo:repaired"]


def test_a_span_streams_after_its_text_and_before_the_end(served, port):
    body = {"messages": asking(served.files[0]), "stream": True}
    with opened(port, CHAT, body | {"stream_options": {"include_usage": True}}) as response:
        assert response.getheader("Content-Type").startswith("text/event-stream")
        lines = response.read().splitlines(keepends=True)
    *pieces, usage = chunks(lines)
    text, arrivals = "", []
    for piece in pieces:
        text += (delta := piece["choices"][0]["delta"]).get("content", "")
        for span in delta.get("spans", []):
            assert text[span["start"] : span["end"]] == span["text"]
            arrivals.append(len(text))
    assert arrivals[0] < len(text) / 2
    sources = served.detect(body["messages"]).trace.sources
    counts = [usage["usage"][f"{part}_tokens"] for part in ("prompt", "completion", "total")]
    assert counts == [np.sum(sources != 3), np.sum(sources == 3), len(sources)]
    assert (usage["choices"], lines[-2]) == ([], b"data: [DONE]\n")


def test_a_stop_text_ends_the_reply_at_its_own_first_character(served, client):
    messages = asking(served.files[0])
    full = served.detect(messages)
    word = full.spans[1]
    # Inside a token, at a token's start, across several, and the very beginning.
    for start, end in ((word.end - 1, word.end), (word.start - 1, word.end + 3), (0, 2)):
        stop = full.text[start:end]
        kept = full.text[: full.text.index(stop)]
        for (choice,) in in_three_ways(client, messages=messages, stop=["never said", stop]):
            assert (choice["message"]["content"], choice["finish_reason"]) == (kept, "stop")
            assert all(kept[s["start"] : s["end"]] == s["text"] for s in choice["message"]["spans"])


def test_limits_choices_and_logprobs(served, client, scenes):
    messages = asking(served.files[1])
    for choices in in_three_ways(client, messages=messages, n=3, temperature=3.0, seed=7):
        for seed, choice in enumerate(choices, 7):
            assert_same(choice["message"], served.detect(messages, temperature=3.0, seed=seed))
    assert len({choice["message"]["content"] for choice in choices}) > 1

    trace = rb.generate(scenes.model, messages=messages, max_new_tokens=9)
    asked = {"messages": messages, "max_completion_tokens": 9, "logprobs": True, "top_logprobs": 3}
    for (choice,) in in_three_ways(client, **asked)[::2]:
        tokens = choice["logprobs"]["content"]
        assert choice["finish_reason"] == "length"
        assert b"".join(bytes(token["bytes"]) for token in tokens).decode().lstrip() == trace.text
        np.testing.assert_allclose([t["logprob"] for t in tokens], trace.logprobs, atol=1e-4)
        best = [[other["logprob"] for other in token["top_logprobs"]] for token in tokens]
        np.testing.assert_allclose(
            np.array(best)[:, :2], trace._readings["top_logprobs"], atol=1e-3
        )

    # What VLMEvalKit and chat interfaces send, with the text before the image and nulls.
    messages[0]["content"].reverse()
    tool = {"type": "function", "function": {"name": "clock"}}
    usual = {"max_tokens": 32768, "temperature": 0, "top_p": 0.5, "tools": [tool], "stop": None}
    reply = client.chat.completions.create(
        model="demo", messages=messages, extra_body={"top_k": 20}, **usual
    )
    assert_same(reply.choices[0].message.model_dump(), served.detect(messages))


def test_further_model_ids_mark_or_repair_the_text(served, client, port):
    messages = next(
        m
        for m in map(asking, served.files)
        if served.detect(m, repair="drop").text != served.detect(m).text
    )
    plain, marked = served.detect(messages), None
    for (choice,) in in_three_ways(client, model="demo:marked", messages=messages):
        marked, spans = choice["message"]["content"], choice["message"]["spans"]
        assert marked.translate(dict.fromkeys(map(ord, "⚠⟦⟧"))) == plain.text
        assert [marked[s["start"] : s["end"]] for s in spans] == [s.text for s in plain.spans]
        inside = [marked[s["start"] - 2 : s["end"] + 1] == f"⚠⟦{s['text']}⟧" for s in spans]
        assert inside == [span.flagged for span in plain.spans]
    again = [
        [*messages, {"role": "assistant", "content": text}, {"role": "user", "content": "And?"}]
        for text in (marked, plain.text)
    ]
    assert answer(port, {"messages": again[0]}) == answer(port, {"messages": again[1]})

    repaired = served.detect(messages, repair="resample")
    ways = in_three_ways(client, model="demo:repaired", messages=messages)
    for (choice,) in ways:
        assert_same(choice["message"], repaired)
    assert ways[0][0]["message"]["original"] == plain.text != repaired.text


def test_a_request_without_an_image_is_answered_unscored(client):
    for model in ("demo", "demo:marked", "demo:repaired"):
        asked = {"messages": [{"role": "user", "content": "Hello."}], "max_tokens": 5}
        whole, joined, helped = (
            c[0]["message"] for c in in_three_ways(client, model=model, **asked)
        )
        assert whole["content"] == joined["content"] == helped["content"] != ""
        assert (
            (whole["spans"], whole["unscored"]) == (helped["spans"], "no_image") == ([], "no_image")
        )


def test_a_given_response_is_scored(served, port):
    body = {"messages": asking(served.files[0]), "response": "A **dog** and a kite."}
    with opened(port, "/v1/detect", body) as response:
        found = json.load(response)
    expected = served.detect(body["messages"], response=body["response"]).to_json()
    assert found.pop("spans") == [pytest.approx(span, abs=1e-3) for span in expected.pop("spans")]
    assert found == expected | {"notice": ""}
    with opened(port, "/v1/detect", body | {"response": "A ⚠⟦dog⟧ and a kite."}) as response:
        assert json.load(response)["text"] == "A dog and a kite."
    status, message = error_of(port, body | {"response": "A dog. " * 200}, "/v1/detect")
    assert (status, "the context length is 320" in message) == (400, True)


def test_a_conversations_image_is_encoded_once(served, port):
    buffer = io.BytesIO()
    Image.new("RGB", (50, 40), "teal").save(buffer, "JPEG")  # Its address says PNG.
    messages = asking(buffer.getvalue())
    with mock.patch.object(prefixes, "_encode", wraps=prefixes._encode) as encode:
        for _ in range(3):
            text, _ = answer(port, {"messages": messages, "max_tokens": 4})
            messages += [
                {"role": "assistant", "content": text},
                {"role": "user", "content": "And?"},
            ]
    assert encode.call_count == 1


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"model": "gpt-4o"}, 404, "This server has demo"),
        ({"messages": []}, 400, "messages"),
        ({"messages": [{"role": "tool", "content": "12:00"}]}, 400, "tool"),
        ({"messages": [{"role": "assistant", "content": "Hi."}]}, 400, "should be the user's"),
        ({"messages": [{"role": "user", "content": [{"type": "input_audio"}]}]}, 400, "audio"),
        ({"messages": [{"role": "user", "content": "A dog. " * 200}]}, 400, "context length"),
        ({"messages": [{"role": "user", "content": "A dog. " * 10**5}]}, 400, "far beyond"),
        ({"messages": [{"role": "user", "content": "\ud83d"}]}, 400, "JSON"),
        ({"messages": asking(b"GIF89a")}, 400, "Cannot read the image"),
        ({"messages": asking(b"") * 9}, 400, "may have 8 images"),
        ({"tool_choice": "required"}, 400, "calls no tools"),
        ({"tool_choice": {"type": "function"}}, 400, "calls no tools"),
        ({"response_format": {"type": "json_schema"}}, 400, "plain text"),
        ({"modalities": ["text", "audio"]}, 400, "only text"),
        ({"frequency_penalty": 0.5}, 400, "no penalty"),
        ({"temperature": -1}, 400, "temperature"),
        ({"max_tokens": 0}, 400, "max_tokens"),
        ({"n": 100}, 400, "$.n"),
        ({"model": "demo:marked", "logprobs": True}, 400, "ask demo for them"),
    ],
)
def test_what_cannot_be_met_is_refused_before_any_stream(served, port, change, status, cause):
    found, message = error_of(port, {"messages": asking(served.files[0]), "stream": True} | change)
    assert (found, cause in message) == (status, True), message


def test_too_many_pixels_and_too_deep_a_body_are_refused(port):
    buffer = io.BytesIO()
    Image.new("1", (8000, 8000)).save(buffer, "PNG")
    assert "limit is 52,000,000" in error_of(port, {"messages": asking(buffer.getvalue())})[1]
    assert error_of(port, b'{"other": ' + b"[" * 10**6)[0] == 400
    assert error_of(port, None, "/chat")[0] == 404


def test_no_address_is_fetched_and_no_file_is_read(served, port, tmp_path):
    (path := tmp_path / "a.png").write_bytes(served.files[0])
    with socket.create_server(("127.0.0.1", 0)) as stand_in:
        address = f"http://127.0.0.1:{stand_in.getsockname()[1]}/a.png"
        for url in (address, str(path), path.as_uri(), f"data:text/plain,{path}"):
            for part in (
                {"type": "image_url", "image_url": {"url": url}},
                {"type": "image_url", "image_url": url},
                {"type": "image", "image": url, "path": url},
            ):
                body = {"messages": [{"role": "user", "content": [part]}], "response": "A dog."}
                assert [error_of(port, body, to)[0] for to in (CHAT, "/v1/detect")] == [400, 400]
        assert error_of(port, {"messages": asking(str(path).encode())})[0] == 400
        stand_in.setblocking(False)
        with pytest.raises(BlockingIOError):
            stand_in.accept()


def test_a_wrong_key_gets_nothing_but_health(served):
    body = {"messages": asking(served.files[0]), "response": "A dog.", "max_tokens": 2}
    routes = {"/": None, "/metrics": None, "/v1/models": None, CHAT: body, "/v1/detect": body}
    basic = "Basic " + base64.b64encode(b"anyone:secret").decode()
    with listening(served.service, key="secret", local_only=False) as port:

        def status(path, **headers):
            with opened(port, path, routes.get(path), **headers) as response:
                return response.status

        for given in ("", "Bearer wrong", "Bearer secre", "secret", "Basic !", "Bearer é"):
            assert {status(path, Authorization=given) for path in (*routes, "/other")} == {401}
            assert status("/health", Authorization=given) == 200
        for given in ("Bearer secret", basic):
            assert {status(path, Authorization=given, Host="a.test") for path in routes} == {200}


def test_another_sites_page_cannot_use_a_keyless_server(served, port):
    body = {"messages": asking(served.files[0])}
    assert error_of(port, body, Host=f"a.test:{port}")[0] == 403
    assert error_of(port, body, Origin="http://a.test", **{"Content-Type": "text/plain"})[0] == 415


def test_overload_gets_503_and_a_client_that_leaves_frees_its_place(served):
    body, go_on = {"messages": asking(served.files[0]), "stream": True}, threading.Event()
    scheduler, steps = served.service.scheduler, []
    step = scheduler.step

    def slow_step():
        steps.append(go_on.wait(0.05))
        return step()

    with (
        listening(served.service, places=2) as port,
        mock.patch.object(scheduler, "step", slow_step),
    ):
        with opened(port, CHAT, body), opened(port, CHAT, body), opened(port, CHAT, body) as third:
            assert (third.status, third.getheader("Retry-After")) == (503, "2")
            assert metric(port, "rolebreak_queue_requests") == 2
        until(lambda: scheduler.idle and not metric(port, "rolebreak_queue_requests"))
        assert metric(port, 'rolebreak_requests_total{status="499"}') == 2
        dropped = len(steps)
        go_on.set()
        assert answer(port, body)[0] == served.detect(body["messages"]).text
        assert dropped < len(steps) - dropped


def test_a_client_that_stalls_loses_its_place(served):
    limits = {"seconds_for_a_body": 0.2, "seconds_for_a_write": 0.2}
    head = f"POST {CHAT} HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n".encode()
    body = json.dumps({"messages": asking(served.files[0]), "stream": True}).encode()
    with listening(served.service, places=1, **limits) as port:
        with socket.create_connection(("127.0.0.1", port)) as sender:
            sender.sendall(head % len(body) + body[:10])
            assert sender.recv(12) == b"HTTP/1.1 408"
        # Pieces this large soon fill the connection's buffers.
        with (
            mock.patch("rolebreak_jax.serving.app._event", return_value=bytes(8 << 20)),
            socket.create_connection(("127.0.0.1", port)) as reader,
        ):
            reader.sendall(head % len(body) + body)
            assert reader.recv(12) == b"HTTP/1.1 200"
            until(lambda: not metric(port, "rolebreak_queue_requests"))
            assert metric(port, 'rolebreak_requests_total{status="499"}') == 1


def test_a_fault_reaches_the_client_but_logs_no_prompt(served, client, capfd):
    request = {"model": "demo", "messages": asking(served.files[0], "My secret.")}
    fault = RuntimeError("My secret.")
    with mock.patch("rolebreak_jax.engine.decoding.run_prefixes", side_effect=fault):
        with pytest.raises(openai.InternalServerError, match="RuntimeError"):
            client.chat.completions.create(**request)
        with pytest.raises(openai.APIError, match="RuntimeError"):
            list(client.chat.completions.create(**request, stream=True))
    logged = capfd.readouterr().err
    assert ("_start_prompts" in logged, "secret" in logged) == (True, False)
    assert client.chat.completions.create(**request).choices[0].message.content


def test_a_mixed_load_changes_no_answer_compiles_nothing_and_leaves_nothing(
    served, port, monkeypatch
):
    monkeypatch.setattr(images, "IMAGES_KEPT", 3)
    load = MixedLoad(port, good_bodies("demo", served.files), served.files[0])
    counts = load.run(120, clients=12)
    assert (counts["wrong"], len(counts)) == (0, 7)
    until(lambda: served.service.scheduler.idle and not metric(port, "rolebreak_queue_requests"))
    assert metric(port, "rolebreak_compilations_total") == 0
    assert metric(port, 'rolebreak_span_probability_count{unit="mention"}') > 0
    assert metric(port, "rolebreak_first_token_seconds_count") >= counts["good"]
    gc.collect()
    kept = [each for each in gc.get_objects() if type(each) in (Job, Order, Generation)]
    assert len(kept) <= 3 * 4  # The batch's rows still name their last responses.

    jax.jit(lambda x: x + 1)(1)
    assert metric(port, "rolebreak_compilations_total") == 1


def test_the_command_finishes_what_is_running_on_sigterm(served, scenes):
    flags = f"--model={scenes.folder}", f"--probe={scenes.root / 'coco/probe'}"
    body = {"messages": asking(served.files[0]), "stream": True}
    with our_server(*flags, "--context_length=160", "--batch_size=1") as (port, process):
        with ThreadPoolExecutor(12) as pool:
            replies = [pool.submit(answer, port, body, pause=0.01) for _ in range(12)]
            counted = "rolebreak_first_token_seconds_count"
            until(
                lambda: (
                    metric(port, "rolebreak_queue_requests") == 12 or metric(port, counted) == 12
                )
            )
            process.send_signal(signal.SIGTERM)
        assert {reply.result()[0] for reply in replies} == {served.detect(body["messages"]).text}
        assert (process.wait(60), process.stderr.read()) == (0, "")


def test_the_command_refuses_what_is_unsafe_before_it_listens(command, monkeypatch):
    with mock.patch("socket.socket.bind", side_effect=AssertionError):
        assert "Set a key" in command("serve", "--host=0.0.0.0")[2]
        monkeypatch.setenv("ROLEBREAK_API_KEY", "")
        assert "The key is empty" in command("serve")[2]
    monkeypatch.delenv("ROLEBREAK_API_KEY")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "Choose another --port" in command("serve", f"--port={taken.getsockname()[1]}")[2]


def test_the_page_streams_a_verdict_by_keyboard_on_a_phone(served, port, browser):
    page, requests, errors = browser.new_page(viewport={"width": 360, "height": 700}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(address := f"http://127.0.0.1:{port}/")

    def choose(name, file):
        with page.expect_file_chooser() as chooser:
            page.focus("#file")
            page.keyboard.press("Space")
        chooser.value.set_files({"name": name, "mimeType": "image/png", "buffer": file})
        page.wait_for_selector("#question:focus")
        page.keyboard.press("Enter")

    choose(MARKUP.replace("/", ""), b"No image.")
    assert "Cannot read the image" in page.text_content("[role=alert]")
    choose("a.png", served.files[0])
    page.wait_for_selector("#why:not([hidden])")
    expected = served.detect(asking(served.files[0]))
    assert page.text_content("#response") == expected.text
    assert page.locator(".unit").all_text_contents() == [span.text for span in expected.spans]
    assert page.locator(".flagged").count() == sum(span.flagged for span in expected.spans) > 0
    for key in ("Tab", "Tab", "Enter", "ArrowRight"):
        page.keyboard.press(key)
    assert page.text_content("#chosen").startswith(f"\u201c{expected.spans[1].text}\u201d")
    assert page.locator("#map td").count() == 5 * 8
    assert "looked at" in page.text_content("#heads li")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    # A reply with markup and a character beyond 16 bits, whose first span is later withdrawn.
    why = {"heads": 1, "thousandths": [1], "reasons": [], "percent": "", "label": "", "sum": ""}
    text = f"\U0001f600 cat {MARKUP}"
    spans = [{"index": 0, "start": 2, "end": 5, "text": "cat", "probability": 0, "why": why}]
    spans.append(spans[0] | {"index": 1, "start": 6, "end": len(text), "text": MARKUP})
    deltas = {"content": text, "spans": spans}, {"withdrawn": [0], "remarks": [MARKUP]}
    lines = [json.dumps({"choices": [{"delta": delta}]}) for delta in deltas]
    stream = "".join(f"data: {line}\n\n" for line in (*lines, "[DONE]"))
    page.route("**/completions", lambda route: route.fulfill(body=stream))
    page.evaluate(
        """() => {
          const dataTransfer = new DataTransfer();
          dataTransfer.items.add(new File(["-"], "dropped.png", { type: "image/png" }));
          document.dispatchEvent(new DragEvent("drop", { dataTransfer }));
        }"""
    )
    page.wait_for_selector("text=dropped.png")
    page.click("#ask")
    page.wait_for_selector("text=0 of 1 flagged")
    assert [page.text_content(part) for part in ("#response", ".unit", "#notes")] == [
        text,
        MARKUP,
        MARKUP,
    ]
    assert page.locator("img").count() == 1
    assert not errors
    assert all(url.startswith((address, "data:")) for url in requests)
