"""Ends a command promptly on SIGTERM, which schedulers send before they kill a job."""

import contextlib
import signal
import socket
import threading
from collections.abc import Callable, Iterator

STATUS = 128 + signal.SIGTERM  # What a shell reports for a process that SIGTERM has ended.
# Slurm and Kubernetes follow SIGTERM with SIGKILL after 30 seconds by default.
GRACE_SECONDS = 10


class Terminated(KeyboardInterrupt):
    """Raised in the main thread on SIGTERM. As it unwinds, finished shards are still written."""


@contextlib.contextmanager
def left_to_a_server(stop: Callable[..., None]) -> Iterator[None]:
    """Lets a server that has its own handlers finish its requests, however long they take.

    `stop` handles a signal that comes before the server's own handlers, and the one that uvicorn
    raises again once it has stopped. The status is therefore 0.
    """
    earlier_socket = signal.set_wakeup_fd(-1)
    earlier = {each: signal.signal(each, stop) for each in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(earlier_socket)


@contextlib.contextmanager
def handled(force_exit: Callable[[], None]) -> Iterator[threading.Event]:
    """Turns SIGTERM into `Terminated`, until the yielded event says that the command is ending.

    Python runs a handler only when the main thread comes back from native code, which after a long
    compilation may be minutes later. Another thread therefore hears of the signal through a socket,
    and calls `force_exit` if the command is not ending within the grace period.
    """
    ending, raised = threading.Event(), False

    def interrupt(*_: object) -> None:
        nonlocal raised
        if not (raised or ending.is_set()):  # A second signal must not cut the last writes short.
            raised = True
            raise Terminated

    def watch() -> None:
        with reader:
            while number := reader.recv(1):
                if number[0] == signal.SIGTERM and not ending.wait(GRACE_SECONDS):
                    force_exit()

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    threading.Thread(target=watch, daemon=True).start()
    earlier_socket = signal.set_wakeup_fd(writer.fileno())
    earlier_handler = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield ending
    finally:
        signal.signal(signal.SIGTERM, earlier_handler)
        signal.set_wakeup_fd(earlier_socket)
        writer.close()
