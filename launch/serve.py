"""Serves a model through OpenAI's chat API, with a verdict on each word, and a page at /."""

import contextlib
import os
import socket
from collections.abc import Iterator, Sequence

from absl import flags

from rolebreak_jax import progress, shipped
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.launch import detect, runner, settings, termination

FLAGS = flags.FLAGS
KEY_VARIABLE = "ROLEBREAK_API_KEY"


def define_flags() -> None:
    settings.define(*settings.MODEL, "max_new_tokens", "batch_size")
    detect.define_scoring_flags()
    settings.flag("repair", str, "drop", "What the :repaired model id does: drop or resample.")
    settings.flag("host", str, "127.0.0.1", "The address to listen on. Any other needs a key.")
    settings.flag("port", int, 8000, "The port to listen on. 0 takes any free one.")
    settings.flag("api_key", str, None, f"The key that clients must send. Or set {KEY_VARIABLE}.")
    settings.flag("no_key", bool, False, "Serve anyone who can reach the address.")
    settings.flag("queue", int, 64, "How many requests may wait, beside those in the batch.")
    settings.flag("context_length", int, None, "The most tokens in a conversation and its reply.")


def main(_: Sequence[str]) -> None:
    runner.import_transformers_without_torch()
    try:
        import uvicorn

        from rolebreak_jax.serving.app import make_app
        from rolebreak_jax.serving.gate import Access, is_loopback
        from rolebreak_jax.serving.service import Service
    except ModuleNotFoundError as error:
        raise RoleBreakError(
            f"The server needs {error.name}, from the serve extra: pip install '.[serve]'."
        ) from error

    key = FLAGS.api_key or os.environ.get(KEY_VARIABLE)
    if key and FLAGS.no_key:
        raise RoleBreakError(f"--no_key contradicts the key in --api_key or {KEY_VARIABLE}.")
    if not key and (FLAGS.api_key is not None or KEY_VARIABLE in os.environ):
        raise RoleBreakError(
            f"The key is empty. Give one, or leave out --api_key and {KEY_VARIABLE}."
        )
    if not (key or FLAGS.no_key or is_loopback(FLAGS.host)):
        raise RoleBreakError(
            f"Other machines could reach --host={FLAGS.host}. Set a key in {KEY_VARIABLE}, or "
            "say with --no_key that anyone may use the server."
        )
    if FLAGS.queue < 0:
        raise RoleBreakError(f"--queue cannot be negative, but is {FLAGS.queue}.")
    with bound_socket(FLAGS.host, FLAGS.port) as listener:
        config, probe = detect.read_config_and_probe(usual_model="smolvlm")
        model, scorer_for = detect.open_model(config, probe, to_generate=detect.WORTH_UNROLLING)
        is_short_name = shipped.find_alias(config.model) or config.model == shipped.BUILTIN
        service = Service(
            model,
            scorer_for,
            config.model if is_short_name else model.name,
            max_new_tokens=config.max_new_tokens,
            repair=FLAGS.repair,
            context_length=FLAGS.context_length,
            batch_size=config.batch_size,
        )
        service.warm_up()
        places, local_only = service.rows + FLAGS.queue, not (key or FLAGS.no_key)
        app = make_app(service, Access(places=places, key=key, local_only=local_only))
        server = uvicorn.Server(
            uvicorn.Config(app, log_level="warning", access_log=False, ws="none", lifespan="on")
        )
        with termination.left_to_a_server(lambda *_: setattr(server, "should_exit", True)):
            with explaining_faults(FLAGS.host, FLAGS.port):  # Another may have warmed up sooner.
                listener.listen()
            host = f"[{FLAGS.host}]" if ":" in FLAGS.host else FLAGS.host
            address = f"http://{host}:{listener.getsockname()[1]}"
            progress.note(f"Ready. The page is at {address}/ and the API at {address}/v1")
            server.run([listener])


def bound_socket(host: str, port: int) -> socket.socket:
    """Takes the port before the warm-up, so that a busy one is reported at once."""
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    with explaining_faults(host, port), contextlib.ExitStack() as on_a_fault:
        on_a_fault.enter_context(listener)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # Without this, a stream's small writes would wait for each other's acknowledgements.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        listener.bind((host, port))
        on_a_fault.pop_all()
    return listener


@contextlib.contextmanager
def explaining_faults(host: str, port: int) -> Iterator[None]:
    try:
        yield
    except (OSError, OverflowError) as error:
        raise RoleBreakError(
            f"Cannot listen on {host}, port {port}: {reason(error).rstrip('.')}. Choose another "
            "--port or --host."
        ) from error


if __name__ == "__main__":
    runner.run(define_flags, main)
