"""Fetches one file, which appears under its name only once it is whole and verified.

Pooch checks the hash, tries again and moves the file into place. It cannot continue a transfer that
was cut, so it is given a downloader that can.
"""

import contextlib
import logging
import math
from pathlib import Path

import pooch
import requests

from rolebreak_jax import progress
from rolebreak_jax.data.formats.images import verify_image
from rolebreak_jax.errors import RoleBreakError, reason

_RETRIES = 2  # Of a transfer that brought nothing new, or a wrong file.
_TIMEOUT_SECONDS = 30
_CHUNK_BYTES = 1 << 16
_PASSING_STATUSES = (408, 416, 429)  # Of those below 500, the ones that another try may not get.


class _Refused(Exception):
    """The server's last word on a file. Pooch would try again after a ValueError."""


def fetch(session: requests.Session, url: str, target: Path, sha256: str | None = None) -> None:
    """Downloads `url` to `target`. A file without a known hash must be a readable image.

    Only a file with a hash is continued, since nothing else would show that its parts do not fit.
    """
    partial = target.with_name(f".{target.name}.partial")

    def download(url: str, destination: str, _: object) -> None:
        if sha256:
            _receive_while_it_grows(session, url, partial, target.name)
        else:
            partial.unlink(missing_ok=True)
            _receive(session, url, partial)
            verify_image(partial.read_bytes(), name="What the server sent")
        partial.replace(destination)

    pooch.get_logger().setLevel(logging.WARNING)
    name = target.name
    fetcher = pooch.Pooch(target.parent, "", {name: sha256}, {name: url}, retry_if_failed=_RETRIES)
    try:
        fetcher.fetch(name, downloader=download)
    except (_Refused, RoleBreakError, requests.RequestException) as error:
        raise RoleBreakError(f"Cannot fetch {url}: {_cause(error)}.") from error
    except OSError as error:
        raise RoleBreakError(f"Cannot write {target}: {reason(error)}.") from error
    except ValueError as error:
        raise RoleBreakError(
            f"What {url} sent does not have the published SHA-256, {sha256}, and was discarded. "
            "A proxy may have answered in the server's place."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            if not sha256 or not _size(partial):
                partial.unlink()


def _receive_while_it_grows(session: requests.Session, url: str, partial: Path, name: str) -> None:
    """A connection may be cut any number of times, as long as each gets further than the last."""
    while True:
        before = _size(partial)
        try:
            return _receive(session, url, partial, name)
        except requests.RequestException:
            if _size(partial) <= before:
                raise


def _receive(session: requests.Session, url: str, partial: Path, shown_as: str = "") -> None:
    """Asks once for what `partial` lacks, and adds it. A name to show turns on a progress bar."""
    start = _size(partial)
    # A range would count the bytes of a compressed copy.
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={start}-"} if start else {})
    with session.get(url, headers=headers, stream=True, timeout=_TIMEOUT_SECONDS) as response:
        status, span = response.status_code, response.headers.get("Content-Range", "")
        if status == 416 and span == f"bytes */{start}":
            return  # An earlier run was stopped just after the last byte.
        if status == 416 or (status == 206 and not span.startswith(f"bytes {start}-")):
            partial.unlink(missing_ok=True)
            raise requests.RequestException("the server cannot continue the file")
        if status not in (200, 206):
            is_passing = status >= 500 or status in _PASSING_STATUSES
            failure = requests.RequestException if is_passing else _Refused
            raise failure(f"the server answered {status} {response.reason}")
        start = start if status == 206 else 0  # A server may ignore the range.
        length = response.headers.get("Content-Length", "")
        total = start + int(length) if length.isdecimal() else 0
        unit, scale = ("MB", 10**6) if total > 10**7 else ("kB", 10**3)
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(partial.open("ab" if start else "wb"))
            bar = progress.bar(shown_as, math.ceil(total / scale), unit, start // scale)
            advance = stack.enter_context(bar) if shown_as and total else lambda _: None
            for chunk in response.iter_content(_CHUNK_BYTES):
                file.write(chunk)
                advance(len(chunk) / scale)


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _cause(error: BaseException) -> str:
    """requests wraps the system's plain words in several errors of its own."""
    if isinstance(error, requests.exceptions.ChunkedEncodingError):
        return "the connection was cut"
    while isinstance(error, requests.ConnectionError | requests.Timeout) or (
        type(error).__module__.startswith("urllib3")
    ):
        if (inner := error.__cause__ or error.__context__) is None:
            break
        error = inner
    return reason(error).removesuffix(".")
