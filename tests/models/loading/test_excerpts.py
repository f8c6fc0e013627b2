"""A model of the first layers leaves the later shards on the hub, here a local stand-in."""

import hashlib
import http.server
import json
import threading

import huggingface_hub
import pytest

from rolebreak_jax.models.model import Model

COMMIT = "c" * 40


class Hub(http.server.BaseHTTPRequestHandler):
    """Serves the files of the server's `folder`, and notes which were sent `whole`."""

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.respond()

    def do_GET(self):
        self.wfile.write(self.respond())

    def respond(self):
        path, files = self.path.partition("?")[0], sorted(self.server.folder.iterdir())
        part = self.headers.get("Range") if self.server.serves_ranges else None
        if "/tree/" in path:
            sizes = {file.name: file.stat().st_size for file in files}
            listing = [{"type": "file", "path": k, "size": v, "oid": k} for k, v in sizes.items()]
            body = json.dumps(listing).encode()
        elif path.startswith("/api/"):
            siblings = [{"rfilename": file.name} for file in files]
            body = json.dumps({"id": "someone/small", "sha": COMMIT, "siblings": siblings}).encode()
        else:
            body = (self.server.folder / (name := path.rpartition("/")[2])).read_bytes()
            if part:
                first, last = map(int, part.removeprefix("bytes=").split("-"))
                body = body[first : last + 1]
            elif self.command == "GET":
                self.server.whole.add(name)
        self.send_response(206 if part else 200)
        self.send_header("X-Repo-Commit", COMMIT)
        self.send_header("ETag", hashlib.sha256(body).hexdigest())
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return body


@pytest.fixture
def server(checkpoint, tmp_path, monkeypatch):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.folder, server.whole, server.serves_ranges = checkpoint("llama"), set(), True
        address, constants = f"http://127.0.0.1:{server.server_port}", huggingface_hub.constants
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        settings = {"ENDPOINT": address, "HUGGINGFACE_CO_URL_TEMPLATE": template}
        settings |= {"HF_HUB_OFFLINE": False, "HF_HUB_CACHE": str(tmp_path / "hub")}
        for name, value in settings.items():
            monkeypatch.setattr(constants, name, value)
        monkeypatch.setattr(huggingface_hub.hf_api.api, "endpoint", address)
        monkeypatch.setattr(
            "huggingface_hub.utils._cache_assets.HF_ASSETS_CACHE", tmp_path / "assets"
        )
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        huggingface_hub.close_session()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()
        huggingface_hub.close_session()


def open_front():
    model = Model("someone/small", "float32", {}, layers=1)
    assert model.network is not None
    return model.identity["fingerprint"]


def test_later_shards_are_not_downloaded_and_the_fingerprint_is_the_same(
    server, model, monkeypatch
):
    shards = json.loads((server.folder / "model.safetensors.index.json").read_text())["weight_map"]
    needed = {file for name, file in shards.items() if ".layers.0." in name or "embed" in name}
    assert needed < set(shards.values())
    assert open_front() == model("llama").identity["fingerprint"]
    assert server.whole & set(shards.values()) == needed
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    assert open_front() == model("llama").identity["fingerprint"]


def test_a_server_without_ranges_sends_the_shards_whole(server, model):
    server.serves_ranges = False
    assert open_front() == model("llama").identity["fingerprint"]
