"""Fetches benchmarks' annotations, and then only the images that they need.

A file appears under its name only once it is whole and verified. Pooch checks the hash, tries again
and moves the file into place. It cannot continue a cut transfer, so it gets a downloader that can.
"""

import concurrent.futures
import contextlib
import logging
import math
import re
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import filelock
import pooch
import requests

from rolebreak_jax import progress, storage
from rolebreak_jax.data import download_sources
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.download_sources import OUTPUT, SAMPLE_SEED, SOURCES, File, Source
from rolebreak_jax.data.formats.evidence import Images
from rolebreak_jax.data.formats.images import verify_image
from rolebreak_jax.errors import RoleBreakError, quoted, reason, some_of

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


_CONNECTIONS = 8
_MOST_FAILURES_IN_A_ROW = 16  # Then the fault lies with the network or the disk, not with an image.


def download(
    names: Sequence[str],
    output: storage.PathLike = OUTPUT,
    *,
    num_images: int | None = None,
    sample_seed: int = SAMPLE_SEED,
    limit: int | None = None,
    say: Callable[[str], None] = progress.note,
) -> None:
    """Fetches what `output` lacks of each named benchmark. No file that is there is replaced.

    Args:
      names: Keys of `SOURCES`.
      output: A local folder.
      num_images: For a benchmark that samples its images, the size in place of its usual one.
      sample_seed: The seed of that sample.
      limit: Fetches only each benchmark's first images, as `extract --limit` uses them.
      say: Is given the licences, and a sentence for each benchmark that is complete.

    Raises:
      RoleBreakError: If any benchmark is incomplete, once all the others have been fetched.
    """
    unknown = [name for name in names if name not in SOURCES]
    if unknown or not names:
        problem = f"There is no download {quoted(unknown[0])}." if names else "Name a download."
        raise RoleBreakError(f"{problem} The names are {', '.join(SOURCES)}.")
    for flag, count in (("limit", limit), ("num_images", num_images)):
        if count is not None and count < 1:
            raise RoleBreakError(f"--{flag} should be at least 1, not {count}.")
    if storage.is_remote(output):
        raise RoleBreakError("`download` writes local files only. Copy the folder later.")
    root, chosen = Path(output).expanduser(), {name: SOURCES[name] for name in names}
    for licence in dict.fromkeys(line for source in chosen.values() for line in source.licences):
        say(licence)

    failures = []
    with _locked(root), requests.Session() as session:
        for name, source in chosen.items():
            try:
                for file in source.files:
                    _fetch_file(session, file, root)
                benchmark = load_benchmark(
                    source.benchmark,
                    [str(root / path) for path in source.annotations],
                    num_images=num_images or source.num_images or 1,
                    seed=sample_seed,
                    limit=limit,
                )
                images = list(dict.fromkeys(example.image_id for example in benchmark.examples))
                _fetch_images(session, source, images, root / source.images)
            except RoleBreakError as error:
                failures.append(f"{name} is incomplete. {error}")
            else:
                say(f"{name} is complete in {root}, with {len(images):,} images.")
    if failures:
        ending = "What has arrived is kept, and the same command continues from there."
        raise RoleBreakError("\n".join([*failures, ending]))


@contextlib.contextmanager
def _locked(root: Path) -> Iterator[None]:
    """Two downloads would write into the same unfinished file."""
    lock = filelock.FileLock(root / ".download.lock", timeout=0)
    try:
        root.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout as error:
        raise RoleBreakError(f"Another download is writing to {root}. Wait for it.") from error
    except OSError as error:
        raise RoleBreakError(f"Cannot write to {root}: {reason(error)}.") from error
    try:
        yield
    finally:
        lock.release()


def _fetch_file(session: requests.Session, file: File, root: Path) -> None:
    absent = [path for path, sha in file.contents().items() if not _is_there(root / path, sha)]
    target = root / file.path
    if absent and not _is_there(target, file.sha256):
        fetch(session, file.url, target, file.sha256)
    for name in file.members:
        if not (target.parent / name).exists():
            with zipfile.ZipFile(target) as archive, storage.writing(target.parent / name) as copy:
                shutil.copyfileobj(archive.open(name), copy)


def _is_there(path: Path, sha256: str) -> bool:
    """A file that differs may hold the user's corrections, so it is neither used nor replaced."""
    try:
        if not path.exists():
            return False
        if pooch.file_hash(str(path)) == sha256:
            return True
    except OSError as error:
        raise RoleBreakError(f"Cannot read {path}: {reason(error)}.") from error
    raise RoleBreakError(f"{path} differs from the published file. Move it away to fetch that.")


def _fetch_images(
    session: requests.Session, source: Source, names: Sequence[str], folder: Path
) -> None:
    present = Images(folder) if folder.is_dir() else None
    if not (absent := [name for name in names if not (present and present.has(name))]):
        return
    if source.images_page:
        raise RoleBreakError(
            f"{len(absent):,} of its images cannot be fetched directly. Get them with a browser "
            f"from {source.images_page} and unpack them so that {folder / absent[0]} exists."
        )
    # A name becomes part of a path and of an address.
    if odd := [name for name in absent if not re.fullmatch(r"COCO_val2014_[0-9]{12}\.jpg", name)]:
        raise RoleBreakError(f"These are not images of COCO's val2014: {some_of(odd)}.")

    failures: list[str] = []
    in_a_row = 0
    pool = concurrent.futures.ThreadPoolExecutor(_CONNECTIONS)
    try:
        with progress.bar("Images", len(names), "images", len(names) - len(absent)) as advance:
            url = f"{download_sources.COCO}/val2014"
            for job in [pool.submit(fetch, session, f"{url}/{n}", folder / n) for n in absent]:
                try:
                    job.result()
                except RoleBreakError as error:
                    failures.append(str(error))
                    if (in_a_row := in_a_row + 1) == _MOST_FAILURES_IN_A_ROW:
                        break
                else:
                    in_a_row = 0
                    advance(1)
            if failures:
                pool.shutdown(cancel_futures=True)  # Images on their way may still arrive.
                lacking = sum(not (folder / name).exists() for name in absent)
                heading = f"{lacking:,} of its {len(names):,} images did not arrive:"
                rest = ["and others."] if len(failures) > 3 else []
                raise RoleBreakError("\n  ".join([heading, *failures[:3], *rest]))
    finally:
        pool.shutdown(cancel_futures=True)
