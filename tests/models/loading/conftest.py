"""A stand-in for the Hugging Face hub, on a loopback port."""

import hashlib
import http.server
import json
import os
import re
import threading
import urllib.parse

import huggingface_hub
import pytest

_REQUEST = re.compile(r"(?:/api/models)?/([^/]+/[^/]+)(?:/(revision|tree|resolve)/([^/]+)/?(.*))?")


class Hub(http.server.ThreadingHTTPServer):
    """Attributes that tests set or read.

    `refusals` maps an id to the status and headers that its files get; `hidden` is those that an
    unknown id gets. `sent` has the files sent whole. `fault` befalls the next large download.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"http://127.0.0.1:{self.server_port}"
        self.repositories, self.refusals, self.sent = {}, {}, set()
        self.hidden, self.serves_ranges, self.fault = (401, {}), True, None
        self.stalled, self.released = threading.Event(), threading.Event()

    def publish(self, name, folder, branch="main"):
        """Serves a folder as a new commit on a branch, and returns that commit."""
        commit = hashlib.sha1(os.fsencode(folder)).hexdigest()
        self.repositories.setdefault(name, {}).update(
            dict.fromkeys([branch, commit], (commit, folder))
        )
        return commit


class _Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_HEAD(self):
        status, headers, body = self.answer()
        self.send_response(status)
        headers = headers | {"ETag": hashlib.sha256(body).hexdigest(), "Content-Length": len(body)}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        return body

    def do_GET(self):
        body, fault = self.do_HEAD(), None
        if len(body) > 1 << 19:
            fault, self.server.fault = self.server.fault, None
        self.wfile.write(body[: len(body) // 2] if fault else body)
        self.wfile.flush()
        if fault == "stall":
            self.server.stalled.set()
            self.server.released.wait(120)

    def answer(self):
        hub, path = self.server, urllib.parse.unquote(self.path.partition("?")[0])
        if path == "/api/models":
            return 200, {}, json.dumps([{"id": name} for name in hub.repositories]).encode()
        if not (request := _REQUEST.fullmatch(path)) or request[1] not in hub.repositories:
            return *hub.hidden, b""
        name, kind, revision, file = request.groups()
        if (revision or "main") not in hub.repositories[name]:
            return 404, {"X-Error-Code": "RevisionNotFound"}, b""
        commit, folder = hub.repositories[name][revision or "main"]
        files = {p.relative_to(folder).as_posix(): p for p in folder.rglob("*") if p.is_file()}
        if kind == "resolve":
            status, headers, body = self.content(name, file, files.get(file))
            return status, headers | {"X-Repo-Commit": commit}, body
        about = {"id": name, "sha": commit, "siblings": [{"rfilename": key} for key in files]}
        listing = [
            {"type": "file", "path": key, "size": path.stat().st_size, "oid": key}
            for key, path in files.items()
        ]
        return 200, {}, json.dumps(listing if kind == "tree" else about).encode()

    def content(self, name, file, path):
        if name in self.server.refusals:
            return *self.server.refusals[name], b""
        if path is None:
            return 404, {"X-Error-Code": "EntryNotFound"}, b""
        body = path.read_bytes()
        if self.server.serves_ranges and (part := self.headers.get("Range")):
            first, last = part.removeprefix("bytes=").split("-")
            first, last = int(first), int(last or len(body) - 1)
            return (
                206,
                {"Content-Range": f"bytes {first}-{last}/{len(body)}"},
                body[first : last + 1],
            )
        if self.command == "GET":
            self.server.sent.add(file)
        return 200, {}, body


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Points the hub's client, in this process and its children, at an empty stand-in."""
    with Hub() as hub:
        settings = {
            "ENDPOINT": hub.address,
            "HUGGINGFACE_CO_URL_TEMPLATE": hub.address + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_OFFLINE": False,
            "HF_HUB_CACHE": str(tmp_path / "hub"),
            "HF_HUB_DISABLE_IMPLICIT_TOKEN": True,
        }
        for name, value in settings.items():
            monkeypatch.setattr(huggingface_hub.constants, name, value)
            monkeypatch.setenv(name.replace("ENDPOINT", "HF_ENDPOINT"), str(value))
        monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", hub.address)
        monkeypatch.setattr(
            "huggingface_hub.utils._cache_assets.HF_ASSETS_CACHE", tmp_path / "assets"
        )
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        huggingface_hub.close_session()
        threading.Thread(target=hub.serve_forever, args=[0.01], daemon=True).start()
        yield hub
        hub.released.set()
        hub.shutdown()
        huggingface_hub.close_session()
