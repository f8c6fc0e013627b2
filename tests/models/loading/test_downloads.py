"""Downloads that go wrong, against a stand-in for the hub on this machine."""

import hashlib
import http.server
import json
import os
import subprocess
import sys
import threading

import pytest

COMMIT = "c" * 40
FILES = {"config.json": b"{}", "model.safetensors": os.urandom(1 << 20)}
FETCH = (
    "from rolebreak_jax.models.loading.checkpoint import ModelFiles;"
    "print(*ModelFiles('someone/small').weight_files())"
)


class Hub(http.server.BaseHTTPRequestHandler):
    """Serves one repository. The server's `fault`, if any, befalls the next large download."""

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.respond()

    def do_GET(self):
        body, fault = self.respond(), None
        if len(body) > 1 << 18:
            fault, self.server.fault = self.server.fault, None
        self.wfile.write(body[: len(body) // 2] if fault else body)
        self.wfile.flush()
        if fault == "stall":
            self.server.stalled.set()
            self.server.released.wait(120)

    def respond(self):
        path = self.path.partition("?")[0]
        if "/tree/" in path:
            listing = [
                {"type": "file", "path": k, "size": len(v), "oid": k} for k, v in FILES.items()
            ]
            body = json.dumps(listing).encode()
        elif path.startswith("/api/"):
            siblings = [{"rfilename": name} for name in FILES]
            body = json.dumps({"id": "someone/small", "sha": COMMIT, "siblings": siblings}).encode()
        else:
            body = FILES[path.rpartition("/")[2]]
        start = int(self.headers.get("Range", "bytes=0-").removeprefix("bytes=").partition("-")[0])
        self.send_response(206 if start else 200)
        self.send_header("X-Repo-Commit", COMMIT)
        self.send_header("ETag", hashlib.sha256(body).hexdigest())
        self.send_header("Content-Range", f"bytes {start}-{len(body) - 1}/{len(body)}")
        self.send_header("Content-Length", str(len(body) - start))
        self.end_headers()
        return body[start:]


@pytest.fixture
def server(tmp_path):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.stalled, server.released = threading.Event(), threading.Event()
        server.environment = os.environ | {
            "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "HF_HOME": str(tmp_path),
            "HF_HUB_CACHE": str(tmp_path / "hub"),
            "HF_HUB_OFFLINE": "0",
            "NO_PROXY": "127.0.0.1",
        }
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


def fetched(server):
    path = subprocess.check_output([sys.executable, "-c", FETCH], env=server.environment, text=True)
    with open(path.strip(), "rb") as file:
        return file.read()


def test_a_cut_connection_is_taken_up_again(server):
    server.fault = "cut"
    assert fetched(server) == FILES["model.safetensors"]
    assert server.fault is None


def test_a_killed_download_leaves_nothing_that_is_taken_for_the_weights(server):
    server.fault = "stall"
    with subprocess.Popen([sys.executable, "-c", FETCH], env=server.environment) as first:
        stalled = server.stalled.wait(120)
        first.kill()
    assert stalled
    assert fetched(server) == FILES["model.safetensors"]
