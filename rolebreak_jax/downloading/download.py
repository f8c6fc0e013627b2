"""Fetches benchmarks' annotations, and then only the images that they need."""

import concurrent.futures
import contextlib
import re
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import filelock
import pooch
import requests

from rolebreak_jax import progress, storage
from rolebreak_jax.data.benchmarks.load import load_benchmark
from rolebreak_jax.data.formats.evidence import Images
from rolebreak_jax.data.formats.files import quoted
from rolebreak_jax.downloading import sources
from rolebreak_jax.downloading.sources import File, Source
from rolebreak_jax.downloading.transfer import fetch
from rolebreak_jax.errors import RoleBreakError, reason, some_of

_CONNECTIONS = 8
_MOST_FAILURES_IN_A_ROW = 16  # Then the fault lies with the network or the disk, not with an image.


def download(
    names: Sequence[str],
    output: storage.PathLike = sources.OUTPUT,
    *,
    num_images: int | None = None,
    sample_seed: int = sources.SAMPLE_SEED,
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
    unknown = [name for name in names if name not in sources.SOURCES]
    if unknown or not names:
        problem = f"There is no download {quoted(unknown[0])}." if names else "Name a download."
        raise RoleBreakError(f"{problem} The names are {', '.join(sources.SOURCES)}.")
    for flag, count in (("limit", limit), ("num_images", num_images)):
        if count is not None and count < 1:
            raise RoleBreakError(f"--{flag} should be at least 1, not {count}.")
    if storage.is_remote(output):
        raise RoleBreakError("`download` writes local files only. Copy the folder later.")
    root, chosen = Path(output).expanduser(), {name: sources.SOURCES[name] for name in names}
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
            url = f"{sources.COCO}/val2014"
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
