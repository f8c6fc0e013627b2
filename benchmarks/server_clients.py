"""Clients for a server on loopback: well-behaved ones, and a mix with every kind of bad one."""

import base64
import collections
import contextlib
import http.client
import json
import random
import re
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

Json = dict[str, Any]
LOOPBACK, CHAT = "127.0.0.1", "/v1/chat/completions"
_OVERSIZED = 33 * 1024**2


@contextlib.contextmanager
def our_server(*flags: str) -> Iterator[tuple[int, subprocess.Popen[str]]]:
    """Runs `rolebreak serve`, and yields its port and its process once it is ready."""
    command = [sys.executable, "-m", "rolebreak_jax.launch.main", "serve", "--port=0", *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stderr
            said = ""
            while not (ready := re.search(r"Ready\..*?:(\d+)/", said)):
                said += (line := process.stderr.readline())
                if not line:
                    raise RuntimeError(f"The server did not start:\n{said}")
            yield int(ready[1]), process
        finally:
            process.kill()


def image_part(file: bytes) -> Json:
    url = f"data:image/png;base64,{base64.b64encode(file).decode()}"
    return {"type": "image_url", "image_url": {"url": url}}


def asking(file: bytes, question: str = "Describe this image.") -> list[Json]:
    return [{"role": "user", "content": [image_part(file), {"type": "text", "text": question}]}]


@contextlib.contextmanager
def opened(port: int, path: str, body: Any = None, **headers: str) -> Iterator[Any]:
    """Sends a request, and yields the response with its body still unread."""
    with contextlib.closing(http.client.HTTPConnection(LOOPBACK, port, timeout=900)) as connection:
        content = json.dumps(body).encode() if isinstance(body, dict) else body
        headers = {"Content-Type": "application/json"} | headers
        connection.request("GET" if body is None else "POST", path, content, headers)
        with connection.getresponse() as response:
            yield response


def metric(port: int, name: str) -> float:
    with opened(port, "/metrics") as response:
        (value,) = re.findall(rf"^{re.escape(name)} (\S+)", response.read().decode(), re.MULTILINE)
    return float(value)


def chunks(response: Any) -> Iterator[Json]:
    for line in response:
        if line.startswith(b"data: {"):
            yield json.loads(line.removeprefix(b"data: "))


def answer(port: int, body: Json, pause: float = 0) -> tuple[str, list[Json]]:
    """A reply's text and spans. With `pause`, the client waits that long after each chunk."""
    with opened(port, CHAT, body) as response:
        if response.status != 200:
            raise RuntimeError(f"Status {response.status}: {response.read()!r}")
        if not body.get("stream"):
            message = json.load(response)["choices"][0]["message"]
            return message["content"], message["spans"]
        text, spans = "", []
        for chunk in chunks(response):
            time.sleep(pause)
            text += chunk["choices"][0]["delta"].get("content", "")
            spans += chunk["choices"][0]["delta"].get("spans", [])
        return text, spans


def good_bodies(name: str, files: Sequence[bytes]) -> list[Json]:
    """One request for each image, of several kinds in turn."""
    later = [{"role": "assistant", "content": "A dog."}, {"role": "user", "content": "And more?"}]
    bodies = []
    for number, file in enumerate(files):
        kinds: list[Json] = [
            {},
            {"temperature": 1.5, "top_p": 0.95, "seed": number},
            {"messages": asking(file, "Is there a dog in the image?")},
            {"messages": asking(file) + later},
            {"messages": [{"role": "user", "content": f"Say {number} words."}], "max_tokens": 8},
            {"model": f"{name}:marked"},
            {"model": f"{name}:repaired"},
        ]
        usual = {"messages": asking(file), "max_tokens": 60, "stream": number % 2 == 1}
        bodies.append(usual | kinds[number % len(kinds)])
    return bodies


class MixedLoad:
    """Good and bad requests at once. Each good one is compared with its answer when it is alone."""

    def __init__(self, port: int, bodies: Sequence[Json], image: bytes):
        self._port, self._bodies, self._image = port, bodies, image
        self._alone = [answer(port, body) for body in bodies]
        self.largest_difference = 0.0

    def run(self, count: int, clients: int, seed: int = 0) -> collections.Counter[str]:
        """Counts the kinds of request, and as "wrong" those that got what they should not."""
        chance = random.Random(seed)
        bad = ["bad image", "not JSON", "oversized", "slow reader", "dropped", "dropped early"]
        kinds = [chance.choice(["good"] * len(bad) + bad) for _ in range(count)]
        numbers = [chance.randrange(len(self._bodies)) for _ in kinds]
        with ThreadPoolExecutor(clients) as pool:
            right = list(pool.map(self._send, kinds, numbers))
        return collections.Counter(k if ok else "wrong" for k, ok in zip(kinds, right, strict=True))

    def _send(self, kind: str, number: int) -> bool:
        body = self._bodies[number]
        if kind in ("good", "slow reader"):
            text, spans = answer(self._port, body, pause=0.02 * (kind == "slow reader"))
            return self._is_as_alone(text, spans, *self._alone[number])
        if kind.startswith("dropped"):
            content = json.dumps(body | {"stream": True}).encode()
            head = f"POST {CHAT} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(content)}"
            with socket.create_connection((LOOPBACK, self._port), timeout=900) as connection:
                # An early one leaves in the middle of its body, or just after it.
                cut = len(content) // (1 + number % 2) if kind == "dropped early" else None
                connection.sendall(f"{head}\r\n\r\n".encode() + content[:cut])
                return kind == "dropped early" or connection.recv(12) == b"HTTP/1.1 200"
        spoilt: dict[str, Any] = {
            "bad image": {"messages": asking(self._image[: 1 + number % 60])},
            "not JSON": b'{"messages": [',
            # In pieces and with no length, it shows its size only as it is read.
            "oversized": iter([bytes(_OVERSIZED // 32)] * 33) if number % 2 else bytes(_OVERSIZED),
        }
        with opened(self._port, CHAT, spoilt[kind]) as response:
            return response.status == (413 if kind == "oversized" else 400)

    def _is_as_alone(self, text: str, spans: list[Json], alone: str, expected: list[Json]) -> bool:
        places = [
            [(s["start"], s["end"], s["flagged"]) for s in each] for each in (spans, expected)
        ]
        if text != alone or places[0] != places[1]:
            return False
        gaps = [
            abs(a["probability"] - b["probability"]) for a, b in zip(spans, expected, strict=True)
        ]
        self.largest_difference = max([self.largest_difference, *gaps])
        return max(gaps, default=0) < 1e-3
