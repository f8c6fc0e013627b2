"""Progress bars, on standard error so that results can be piped."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

import rich.console
import rich.progress

from rolebreak_jax.errors import shortened

_SECONDS_BETWEEN_LOG_LINES = 30


def note(text: str) -> None:
    """Tells the user something that is no part of the result."""
    print(shortened(text), file=sys.stderr, flush=True)


@contextlib.contextmanager
def bar(
    description: str, total: int, unit: str, done: int = 0
) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances the bar. In a log file, it writes a line now and then."""
    console = rich.console.Console(stderr=True, markup=False, highlight=False)
    columns = (
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(bar_width=24),
        rich.progress.TextColumn(f"{{task.completed:.0f}}/{total} {unit}"),
        rich.progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with rich.progress.Progress(*columns, console=console, redirect_stdout=False) as display:
        task, logged = display.add_task(description, total=total, completed=done), time.monotonic()

        def advance(amount: float) -> None:
            nonlocal logged
            display.advance(task, amount)
            if not console.is_terminal and time.monotonic() > logged + _SECONDS_BETWEEN_LOG_LINES:
                logged = time.monotonic()
                console.print(f"{description}: {display.tasks[0].completed:.0f}/{total} {unit}")

        yield advance
        display.update(task, completed=total)
