"""Reads and all-or-nothing writes under a workdir, on a disk or on object storage."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from typing import IO, Any

from etils import epath
from etils.epath import gpath

from rolebreak_jax.errors import RoleBreakError, reason

PathLike = str | os.PathLike[str]

# The files that the running command reads, each with the flag that named it.
INPUTS: dict[str, str] = {}


class _RemotePath(gpath.PosixGPath):
    """A path on object storage, which always goes through fsspec.

    Wherever TensorFlow is installed, etils would use it instead. Its files lack methods that NumPy
    and Arrow need, and importing it can take the accelerators away from JAX.
    """

    _backend = epath.backend.fsspec_backend


def as_path(path: PathLike) -> epath.Path:
    if is_remote(path):
        return _RemotePath(os.fspath(path))
    # A shell leaves the tilde in `--workdir=~/runs` alone.
    return epath.Path(os.path.expanduser(os.fspath(path)))


def is_remote(path: PathLike) -> bool:
    return "://" in os.fspath(path)


def exists(path: PathLike) -> bool:
    """Whether a path exists, with a clear error if its storage cannot be reached.

    This is a command's first request to object storage, so a faulty set-up is reported here.
    """
    try:
        return as_path(path).exists()
    except ImportError as error:
        raise RoleBreakError(
            f"Cannot reach {path}: {reason(error)}. For gs://, install the `gcs` extra."
        ) from error
    # Each client has error classes of its own.
    except Exception as error:
        raise RoleBreakError(f"Cannot reach {path}: {reason(error)}.") from error


def names_in(folder: PathLike) -> set[str]:
    """Returns the names now in a folder, including those that other hosts have just written."""
    if is_remote(folder):
        # Object storage clients remember listings, and would miss other hosts' files.
        epath.backend.fsspec_backend.fs(folder).invalidate_cache()
    return {path.name for path in as_path(folder).iterdir()}


def check_not_an_input(path: PathLike) -> None:
    """Refuses to write over one of `INPUTS`, whatever links or dots the two paths go through."""
    for name, flag in INPUTS.items():
        if _is_same_file(as_path(name), as_path(path)):
            raise RoleBreakError(
                f"Writing {path} would overwrite the input {flag}={name}. Choose another place "
                "for the output."
            )


def _is_same_file(first: epath.Path, second: epath.Path) -> bool:
    if is_remote(first) or is_remote(second):
        return first == second and first.exists() and not first.is_dir()
    # A folder that does not exist yet may still lead to the file, as in new/../input.json.
    paths = [os.path.realpath(path) for path in (first, second)]
    return all(map(os.path.isfile, paths)) and os.path.samefile(*paths)


@contextlib.contextmanager
def writing(path: PathLike, *, overwrite: bool = True) -> Iterator[IO[bytes]]:
    """Opens a file that appears under `path` only once it is complete.

    With `overwrite=False`, a file that is there already wins, even one written meanwhile.
    """
    target = as_path(path)
    check_not_an_input(target)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            if not is_remote(target):
                file.flush()
                os.fsync(file.fileno())
        if overwrite:
            partial.replace(target)
        else:
            _rename_unless_present(partial, target)
    except Exception as error:
        if isinstance(error, RoleBreakError) or not (isinstance(error, OSError) or is_remote(path)):
            raise
        raise RoleBreakError(f"Cannot write {target}: {reason(error)}.") from error
    finally:
        with contextlib.suppress(Exception):
            partial.unlink(missing_ok=True)


def _rename_unless_present(source: epath.Path, target: epath.Path) -> None:
    if not is_remote(target):
        # Making a hard link is atomic, and fails if the name is taken. On a file system without
        # hard links, the check and the rename below take its place.
        with contextlib.suppress(OSError):
            os.link(source, target)
    if not target.exists():
        source.replace(target)


def write_text(path: PathLike, text: str, *, overwrite: bool = True) -> None:
    with writing(path, overwrite=overwrite) as file:
        file.write(text.encode("utf-8"))


def write_json(path: PathLike, value: Any, *, overwrite: bool = True) -> None:
    text = json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n", overwrite=overwrite)


def read_json(path: PathLike) -> dict[str, Any]:
    """A JSON object, in any of the encodings that JSON allows."""
    try:
        value = json.loads(as_path(path).read_bytes())
    except OSError as error:
        raise RoleBreakError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError) as error:
        raise RoleBreakError(f"{path} is not valid JSON: {error}.") from error
    if not isinstance(value, dict):
        raise RoleBreakError(f"{path} should hold a JSON object, not a {type(value).__name__}.")
    return value
