"""The routes, and the ASGI application that holds them."""

import asyncio
import contextlib
import time
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import msgspec
import prometheus_client
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp

from rolebreak_jax.detection.job import Job
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.report.pages import render
from rolebreak_jax.serving.gate import Access, Admitted, Gate, error_response
from rolebreak_jax.serving.metrics import Metrics
from rolebreak_jax.serving.protocol import ChatBody, DetectBody, Refusal, parse
from rolebreak_jax.serving.replies import Json, Piece
from rolebreak_jax.serving.service import Service
from rolebreak_jax.serving.worker import ACCEPTED, Order, Worker, internal_fault
from rolebreak_jax.text.prompts import CAPTION_PROMPT

_DECODING_THREADS = 2  # Each holds one image at its full size.
_SECONDS_BETWEEN_COMMENTS = 1.0  # They keep a quiet stream's connection open.
# The second stops nginx from holding the stream back.
_STREAM_HEADERS = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}

ResultT = TypeVar("ResultT")


def make_app(service: Service, access: Access) -> ASGIApp:
    """The application, for a service that has been warmed up."""
    routes = _Routes(service)
    app = Starlette(
        routes=[
            Route("/", routes.page),
            Route("/health", routes.health),
            Route("/metrics", routes.report_metrics),
            Route("/v1/models", routes.models),
            Route("/v1/chat/completions", _with_errors(routes.chat), methods=["POST"]),
            Route("/v1/detect", _with_errors(routes.detect), methods=["POST"]),
        ],
        exception_handlers={HTTPException: _no_such_route},
        lifespan=routes.lifespan,
    )
    return Gate(app, access, routes.metrics)


class _Events:
    """Brings the events of one request's orders from the worker's thread."""

    def __init__(self, worker: Worker, admitted: Admitted):
        self._worker, self._admitted = worker, admitted
        # It needs no bound, because a response's length has one.
        self._queue, self._loop = asyncio.Queue[object](), asyncio.get_running_loop()

    async def submit(self, orders: Sequence[dict[str, Any]]) -> None:
        """Returns once the scheduler has taken them all, so that a refusal can set the status."""

        def deliver(event: object) -> None:
            self._loop.call_soon_threadsafe(self._queue.put_nowait, event)

        for fields in orders:
            self._worker.submit(order := Order(**fields, deliver=deliver))
            self._admitted.afterwards.callback(self._worker.cancel, order)
        early: list[object] = []
        while early.count(ACCEPTED) < len(orders):
            early.append(await self.next())
        # The first order may have gone ahead. Its events are put back, before any newer ones.
        early += [self._queue.get_nowait() for _ in range(self._queue.qsize())]
        for event in early:
            if event is not ACCEPTED:
                self._queue.put_nowait(event)

    async def next(self) -> Any:
        if isinstance(event := await self._queue.get(), Refusal):
            raise event
        return event


class _Routes:
    def __init__(self, service: Service):
        self._service, self.metrics = service, Metrics()
        self._worker = Worker(service.scheduler, self.metrics)
        self._decoders = ThreadPoolExecutor(_DECODING_THREADS)
        self._page = render("chat.html", model=service.name, prompt=CAPTION_PROMPT)
        self._started = int(time.time())

    @contextlib.asynccontextmanager
    async def lifespan(self, _: Starlette) -> AsyncIterator[None]:
        self.metrics.start_counting_compilations()
        self._worker.start()
        try:
            yield
        finally:
            self._worker.stop()
            self._decoders.shutdown(cancel_futures=True)
            self.metrics.stop_counting_compilations()

    async def page(self, _: Request) -> Response:
        return HTMLResponse(self._page, headers={"X-Frame-Options": "DENY"})

    async def health(self, _: Request) -> Response:
        if not self._worker.is_alive:
            return error_response(Refusal(503, "The scheduler has stopped. Restart the server."))
        return JSONResponse({"status": "ready"})

    async def report_metrics(self, _: Request) -> Response:
        text = prometheus_client.generate_latest(self.metrics.registry)
        return Response(text, media_type=prometheus_client.CONTENT_TYPE_LATEST)

    async def models(self, _: Request) -> Response:
        about = {"object": "model", "created": self._started, "owned_by": "rolebreak-jax"}
        listed = [{"id": name} | about for name in self._service.model_ids]
        return JSONResponse({"object": "list", "data": listed})

    async def detect(self, admitted: Admitted) -> Response:
        def report(job: Job) -> Json | None:
            return job.result().to_json() | {"notice": job.outcome.notice} if job.done else None

        request = await self._in_a_thread(
            lambda: self._service.to_score(_take(admitted, DetectBody))
        )
        events = _Events(self._worker, admitted)
        order = {"request": request, "steps": Job.detect, "report": report, "arrived": None}
        await events.submit([order])
        return JSONResponse(await events.next())

    async def chat(self, admitted: Admitted) -> Response:
        def read() -> tuple[ChatBody, list[Any]]:
            choices = self._service.to_write(body := _take(admitted, ChatBody))
            body.messages = []  # The images' text is large, and no longer needed.
            return body, choices

        body, choices = await self._in_a_thread(read)
        events = _Events(self._worker, admitted)
        await events.submit(
            [
                {"request": request, "steps": reply.steps, "report": reply.piece}
                | {"arrived": admitted.arrived}
                for request, reply in choices
            ]
        )
        head = {
            "id": f"chatcmpl-{uuid.uuid4().hex}",
            "created": int(time.time()),
            "model": body.model or self._service.name,
        }
        if body.stream:
            usage = bool(body.stream_options and body.stream_options.include_usage)
            lines = self._stream(events, head, len(choices), usage)
            return StreamingResponse(lines, media_type="text/event-stream", headers=_STREAM_HEADERS)
        pieces = sorted([await events.next() for _ in choices], key=lambda piece: piece.index)
        listed = [_choice(p, message={"role": "assistant"} | p.delta) for p in pieces]
        whole = {"object": "chat.completion", "choices": listed, "usage": self._count(pieces)}
        return JSONResponse(head | whole)

    async def _stream(
        self, events: _Events, head: Json, count: int, with_usage: bool
    ) -> AsyncIterator[bytes]:
        def chunk(*choices: Json, **more: object) -> bytes:
            return _event(head | {"object": "chat.completion.chunk", "choices": choices} | more)

        for index in range(count):
            opening = Piece(index=index, delta={"role": "assistant", "content": ""})
            yield chunk(_choice(opening, delta=opening.delta))
        last_pieces: list[Piece] = []
        while len(last_pieces) < count:
            try:
                async with asyncio.timeout(_SECONDS_BETWEEN_COMMENTS):
                    piece = await events.next()
            except TimeoutError:
                yield b": working\n\n"
                continue
            except Refusal as refusal:
                yield _event(refusal.body)
                return
            # Some clients read no delta in the chunk that has the reason.
            yield chunk(_choice(piece, delta=piece.delta) | {"finish_reason": None})
            if piece.finish_reason:
                yield chunk(_choice(piece, delta={}) | {"logprobs": None})
                last_pieces.append(piece)
        usage = self._count(last_pieces)
        if with_usage:
            yield chunk(usage=usage)
        yield b"data: [DONE]\n\n"

    def _count(self, last_pieces: Sequence[Piece]) -> dict[str, int]:
        """Adds a request's tokens to the metrics, and returns its `usage`."""
        read, written = last_pieces[0].prompt_tokens, sum(p.completion_tokens for p in last_pieces)
        self.metrics.tokens.inc(written)
        return {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}

    async def _in_a_thread(self, work: Callable[[], ResultT]) -> ResultT:
        return await asyncio.get_running_loop().run_in_executor(self._decoders, work)


def _take(admitted: Admitted, kind: Any) -> Any:
    """Parses the body, and frees its bytes while the request waits."""
    content = bytes(admitted.body)
    admitted.body.clear()
    return parse(content, kind)


def _choice(piece: Piece, **content: Json) -> Json:
    logprobs = None if piece.logprobs is None else {"content": piece.logprobs, "refusal": None}
    return {"index": piece.index, **content, "logprobs": logprobs} | {
        "finish_reason": piece.finish_reason
    }


def _event(value: Json) -> bytes:
    return b"data: " + msgspec.json.encode(value) + b"\n\n"


def _with_errors(
    route: Callable[[Admitted], Awaitable[Response]],
) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        try:
            return await route(request.state.admitted)
        except Exception as error:
            if isinstance(error, RoleBreakError):
                response = error_response(Refusal(400, str(error), param="messages"))
            else:
                response = error_response(
                    error if isinstance(error, Refusal) else internal_fault(error)
                )
            # The frames hold a body and pixels, in a cycle that may not be collected for long.
            error.__traceback__ = error.__cause__ = error.__context__ = None
            return response

    return endpoint


async def _no_such_route(request: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    message = f"{error.detail}: {request.method} {request.url.path}. The API's base is /v1."
    return error_response(Refusal(error.status_code, message))
