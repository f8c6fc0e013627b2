"""A local server that stands in for GitHub and COCO, and fails in the ways that a test asks for."""

import collections
import dataclasses
import hashlib
import http.server
import io
import json
import threading
import types
import urllib.parse
import zipfile

import pooch
import pytest

from rolebreak_jax.data import download_sources
from rolebreak_jax.data.download_sources import SOURCES, File
from tests.data.samples import coco_name, json_lines, swatch

CATEGORIES = ("dog", "cat", "kite", "bus", "cup", "bed", "tie", "cow")
IMAGES = range(1, 41)


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        name, span = self.path.rpartition("/")[2], self.headers["Range"]
        self.server.asked.append((name, span))
        faults = self.server.faults[name]
        fault = faults.pop(0) if faults else None
        body = fault if isinstance(fault, bytes) else self.server.files.get(self.path)
        if isinstance(fault, int) or body is None:
            return self.send_error(fault or 404)
        start = int(span[6:-1]) if span and fault != "ignores ranges" else 0
        self.send_response(416 if start >= len(body) else 206 if start else 200)
        if start:
            part = "*" if start >= len(body) else f"{start}-{len(body) - 1}"
            self.send_header("Content-Range", f"bytes {part}/{len(body)}")
        self.send_header("Content-Length", len(rest := body[start:]))
        self.end_headers()
        self.wfile.write(rest[: len(rest) // 2] if fault == "cut" else rest)
        return None

    def log_message(self, *_):
        pass


def published_files():
    """Made-up contents for every annotation file, by its base name."""
    images = [{"id": n, "file_name": coco_name(n)} for n in IMAGES]
    # Only the even images show the three objects that POPE's sampling needs.
    shown = [(n, (n + k) % 8) for n in IMAGES for k in range(1 if n % 2 else 3)]
    span = {"start": 2, "end": 5, "text": "dog", "label": "ACCURATE"}
    documents = {
        "instances_val2014.json": {
            "images": images,
            "categories": [{"id": id, "name": name} for id, name in enumerate(CATEGORIES)],
            "annotations": [{"image_id": n, "category_id": c} for n, c in shown],
        },
        "captions_val2014.json": {
            "images": images,
            "annotations": [{"image_id": n, "caption": "A room."} for n in IMAGES],
        },
        "query_all.json": [{"id": 1005, "image": "AMBER_1.jpg", "query": "Is the sky blue?"}],
        "annotations.json": [{"id": 1005, "type": "discriminative-relation", "truth": "yes"}],
        "val_raw.json": [
            {"question": "What?", "response": "A dog.", "image": name, "annotations": [span]}
            for name in map(coco_name, (7, 8))
        ],
    }
    files = {name: json.dumps(document) for name, document in documents.items()}
    # The trailing spaces make the file long enough to arrive in several pieces.
    files["val_raw.json"] += " " * 2_000_000
    for subset in ("random", "popular", "adversarial"):
        files[f"coco_pope_{subset}.json"] = json_lines(
            {"question_id": n, "image": coco_name(n), "text": "Is there a dog?", "label": "no"}
            for n in (1, 2, 3)
        )
    return {name: text.encode() for name, text in files.items()}


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Points every source at the stand-in, and makes an empty folder the current one.

    `faults[name]` lists what the next requests for a file get: a status, other bytes, "cut" or
    "ignores ranges". `asked` has each request's file name and range.
    """
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.asked, server.faults = [], collections.defaultdict(list)
    server.files = {f"/val2014/{coco_name(n)}": swatch(n) for n in IMAGES}
    server.published, address = published_files(), f"http://127.0.0.1:{server.server_port}"

    def served(file):
        members = {name: server.published[name.rpartition("/")[2]] for name in file.members}
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            for name, content in (members | {"annotations/unused.json": b"{}"}).items():
                archive.writestr(zipfile.ZipInfo(name), content)
        path = urllib.parse.urlsplit(file.url).path
        body = packed.getvalue() if members else server.published[path.rpartition("/")[2]]
        server.files[path] = body
        hashes = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
        return File(file.path, address + path, hashlib.sha256(body).hexdigest(), hashes)

    for name, source in SOURCES.items():
        local = dataclasses.replace(source, files=tuple(map(served, source.files)))
        monkeypatch.setitem(SOURCES, name, local)
    monkeypatch.setattr(download_sources, "COCO", address)
    monkeypatch.setattr(pooch.core, "time", types.SimpleNamespace(sleep=lambda _: None))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    server.socket.listen(64)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()
