"""What every request passes before a route sees it: the key, the queue's bound and the body's."""

import asyncio
import base64
import contextlib
import dataclasses
import hmac
import ipaddress
import re
import time

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from rolebreak_jax.serving.metrics import Metrics
from rolebreak_jax.serving.protocol import Refusal

MOST_BODY_BYTES = 32 * 1024**2
_CLIENT_LEFT = 499  # As nginx logs it.
_FURTHER_HEADERS = {
    401: {
        "WWW-Authenticate": 'Basic realm="Any name, and the key as the password", charset="UTF-8"'
    },
    408: {"Connection": "close"},
    503: {"Retry-After": "2"},
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Access:
    """Who may use the server, and how much of it."""

    places: int  # The most requests that are waiting or running.
    key: str | None = None
    # Whether the Host header must be loopback's. Otherwise a page from anywhere could reach a
    # keyless server, by having its own name resolve to this machine.
    local_only: bool = True
    seconds_for_a_body: float = 120
    seconds_for_a_write: float = 60


@dataclasses.dataclass(frozen=True)
class Admitted:
    """What a POST's route finds in `request.state.admitted`."""

    body: bytearray
    arrived: float  # By `time.monotonic`.
    afterwards: contextlib.ExitStack  # It is closed however the request ends.


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def error_response(refusal: Refusal) -> JSONResponse:
    return JSONResponse(refusal.body, refusal.status, _FURTHER_HEADERS.get(refusal.status))


class Gate:
    """ASGI middleware. It also cancels the route of a client that has left, or stopped reading."""

    def __init__(self, app: ASGIApp, access: Access, metrics: Metrics):
        self._app, self._access, self._metrics, self._taken = app, access, metrics, 0
        metrics.queue.set_function(lambda: self._taken)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan" or (scope["method"], scope["path"]) == ("GET", "/health"):
            return await self._app(scope, receive, send)
        is_post = scope["method"] == "POST"
        try:
            self._check_sender(Headers(scope=scope), is_post)
            if not is_post:
                return await self._app(scope, receive, send)
            status = await self._in_a_place(scope, receive, send)
        except Refusal as refusal:
            status = refusal.status
            await error_response(refusal)(scope, receive, send)
        if is_post:
            self._metrics.requests.labels(status).inc()
        return None

    def _check_sender(self, headers: Headers, is_post: bool) -> None:
        key, host = self._access.key, re.sub(r":\d+\Z", "", headers.get("host", "localhost"))
        if key and not hmac.compare_digest(_given_key(headers), key.encode()):
            raise Refusal(401, "The API key is missing or wrong.", code="invalid_api_key")
        if self._access.local_only and not is_loopback(host):
            raise Refusal(
                403,
                "This server answers only to localhost. To reach it by another name, start it with "
                "a key, or with --no_key.",
            )
        # A browser sends JSON to another site only if CORS allows it, which here it never does.
        is_json = headers.get("content-type", "").partition(";")[0].strip() == "application/json"
        if is_post and "origin" in headers and not is_json:
            raise Refusal(415, "The Content-Type should be application/json.")

    async def _in_a_place(self, scope: Scope, receive: Receive, send: Send) -> int:
        """Serves a POST, and returns its status. Its place also bounds the bodies in memory."""
        _check_size(int(Headers(scope=scope).get("content-length", 0)))
        if self._taken >= self._access.places:
            raise Refusal(503, "The queue is full. Try again shortly.", code="overloaded")
        self._taken += 1
        try:
            arrived = time.monotonic()
            if (body := await self._read_body(receive)) is None:
                return _CLIENT_LEFT
            with contextlib.ExitStack() as afterwards:
                scope.setdefault("state", {})["admitted"] = Admitted(body, arrived, afterwards)
                return await self._route(scope, receive, send)
        finally:
            self._taken -= 1
            scope.get("state", {}).pop("admitted", None)  # An open connection keeps its last scope.

    async def _read_body(self, receive: Receive) -> bytearray | None:
        """Returns None if the client leaves first."""
        body = bytearray()
        try:
            async with asyncio.timeout(self._access.seconds_for_a_body):
                while (message := await receive())["type"] == "http.request":
                    body += message.get("body", b"")
                    _check_size(len(body))
                    if not message.get("more_body"):
                        return body
        except TimeoutError:
            raise Refusal(408, "The body took too long to arrive.") from None
        return None

    async def _route(self, scope: Scope, receive: Receive, send: Send) -> int:
        status, is_whole, gone = _CLIENT_LEFT, False, asyncio.Event()

        async def send_in_time(message: Message) -> None:
            nonlocal status, is_whole
            try:
                async with asyncio.timeout(self._access.seconds_for_a_write):
                    await send(message)
            except TimeoutError:
                gone.set()
                await asyncio.Future()  # The route is about to be cancelled.
            status = message.get("status", status)
            is_whole = message["type"] == "http.response.body" and not message.get("more_body")

        async def watch() -> None:
            await receive()  # After the body, the only message is that the connection has ended.
            gone.set()

        # The route never hears of the disconnection, because it is cancelled instead.
        route = asyncio.ensure_future(self._app(scope, asyncio.Future, send_in_time))
        route.add_done_callback(lambda _: gone.set())
        watcher = asyncio.create_task(watch())
        try:
            await gone.wait()
        finally:
            route.cancel()
            watcher.cancel()
            await asyncio.wait([route, watcher])
        if not route.cancelled():
            route.result()
        return status if is_whole else _CLIENT_LEFT


def _check_size(size: int) -> None:
    if size > MOST_BODY_BYTES:
        limit = MOST_BODY_BYTES // 1024**2
        raise Refusal(413, f"The body is over the limit of {limit} MB. Send smaller images.")


def _given_key(headers: Headers) -> bytes:
    """A Bearer token, or the password that a browser has asked its user for."""
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
    try:
        return base64.b64decode(value).partition(b":")[2]
    except ValueError:
        return b""
