"""What every command does first and last: joining hosts, cached compiling, and plain errors."""

import contextlib
import errno
import io
import os
import re
import signal
import sys
import traceback
from collections.abc import Callable, Sequence

import jax
from absl import app, flags, logging

from rolebreak_jax import hosts, storage
from rolebreak_jax.data.formats.files import from_system
from rolebreak_jax.errors import RoleBreakError, quoted, reason, shortened
from rolebreak_jax.launch import compilation_cache, overwriting, settings, termination

# The flags that hold words. The others may hold paths, which must stay as the system gave them.
_TEXT_FLAGS = (
    *("prompt", "response", "context", "columns"),
    *("system_prompt", "passage_intro", "caption_prompt", "answer_instruction"),
)


def run(
    define_flags: Callable[[], None],
    main: Callable[[Sequence[str]], None],
    *,
    operands: bool = False,
    on_many_hosts: bool = False,
) -> None:
    """Parses the flags and runs a command. Bad input ends it with one message and status 1.

    Args:
      define_flags: Defines the command's own flags.
      main: The command. It is given the program's name and the operands.
      operands: Whether the command takes arguments other than flags.
      on_many_hosts: Whether the command can be spread over the hosts of a pod or cluster.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # What the locale lacks is escaped.
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    define_flags()
    if on_many_hosts:
        settings.flag("coordinator_address", str, None, "HOST:PORT of the first of many hosts.")
        settings.flag("num_processes", int, None, "How many. TPU pods and Slurm are detected.")
        settings.flag("process_id", int, None, "This one's number, from 0.")
    given = flags.FLAGS

    def command(argv: Sequence[str]) -> None:
        if len(argv) > 1 and not operands:
            raise RoleBreakError(
                f"Unexpected argument {quoted(argv[1])}. Separate several files with commas, "
                "and quote a text with spaces."
            )
        settings.check_repeats()
        _decode_text_flags()
        overwriting.protect({name: given[name].value for name in given if given[name].present})
        compilation_cache.use()
        if on_many_hosts:
            hosts.join(given.coordinator_address, given.num_processes, given.process_id)
        else:
            hosts.join(None, 1, None)
        main(argv)
        sys.stdout.flush()  # A full disk may show only now.
        # On its way out, a host waits only five minutes for the others, and then aborts them all.
        # JAX gives `shutdown_timeout_seconds` to the coordinator, but not to each host's client.
        hosts.wait_for_all("the first host to finish")

    def guarded(argv: Sequence[str]) -> None:
        if not (given["verbosity"].present or given["v"].present):
            logging.set_verbosity(logging.WARNING)
        with termination.handled(_end_terminated) as ending:
            try:
                try:
                    command(argv)
                finally:
                    ending.set()
                    storage.INPUTS.clear()
            except termination.Terminated:
                _end_terminated()
            except RoleBreakError as error:
                _fail(f"Error: {error}", 1)
            except KeyboardInterrupt:
                _fail("Interrupted. Finished work is kept.", 130)
            except BrokenPipeError:
                # The reader, such as `head`, has had enough.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                if jax.distributed.is_initialized():  # The others would wait for this host.
                    _fail("Its output was closed. Finished work is kept.", 128 + signal.SIGPIPE)
            except Exception as error:
                if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
                    advice = "Lower --batch_size, or raise --model_parallelism."
                    if jax.default_backend() == "gpu":
                        advice += " XLA_PYTHON_CLIENT_MEM_FRACTION=0.95 lets JAX use more of a GPU."
                    _fail(f"Error: Out of memory. {advice}", 1)
                if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                    _fail(
                        f"Error: Cannot write {error.filename or 'the output'}: {reason(error)}.", 1
                    )
                _fail(shortened(traceback.format_exc()), 1)

    # ml_collections' own spelling of an override, `--config.name=value`, works too.
    app.run(guarded, [re.sub(r"^--config\.", "--", argument) for argument in sys.argv])


def import_transformers_without_torch() -> None:
    """Spares a command that never uses torch the seconds in which transformers would import it."""
    if "torch" in sys.modules or "transformers" in sys.modules:
        return
    # transformers looks for torch once, and remembers the answer.
    sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        import transformers

        transformers.utils.is_torch_available()
    finally:
        del sys.modules["torch"]


def _decode_text_flags() -> None:
    for flag in (flags.FLAGS[name] for name in _TEXT_FLAGS if settings.given(name)):
        if isinstance(flag.value, list):
            flag.value = list(map(from_system, flag.value))
        elif flag.value is not None:
            flag.value = from_system(flag.value)


def _end_terminated() -> None:
    """Ends after SIGTERM, which came from outside or because another host has stopped."""
    own = termination.STATUS, "Terminated. Finished work is kept."
    status, message = next(iter(hosts.stopped_hosts), own)
    _fail(message, status, at_once=True)


def _fail(message: str, status: int, at_once: bool = False) -> None:
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again at its exit, and print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    with contextlib.suppress(OSError):  # A job that is ended may have lost its terminal or pipe.
        print(message, file=sys.stderr, flush=True)
    if at_once or jax.distributed.is_initialized():
        hosts.announce_stop(status, message.strip().splitlines()[-1])
        os._exit(status)  # An orderly exit would wait for other threads, and for the other hosts.
    sys.exit(status)
