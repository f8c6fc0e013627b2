"""Fetches models' and probes' files from the Hugging Face hub, and explains its refusals."""

import contextlib
import difflib
import os
import re
from collections.abc import Sequence
from pathlib import Path

import huggingface_hub
from huggingface_hub import errors

from rolebreak_jax import method, shipped, storage
from rolebreak_jax.errors import RoleBreakError, reason
from rolebreak_jax.method.artifact import INDEX

_COMMIT = re.compile("[0-9a-f]{40}")
_HUB_ID = re.compile(r"(\w[\w.-]*)/\w[\w.-]*(@.+)?")
_LOG_IN = "run `hf auth login` or set HF_TOKEN"


def load_probe(path: storage.PathLike) -> method.Probe:
    """Reads a probe that `save_probe` or `rolebreak train` wrote, on any devices.

    Args:
      path: The probe's folder, a shipped probe's name such as `smolvlm/captions`, a hub id, or
        `hub/id@revision`. A name is a path, not a hub id, if its first part is a local folder.

    Raises:
      RoleBreakError: If there is no probe there, or it is damaged.
    """
    name = os.fspath(shipped.own_or_shipped(path))
    found = _HUB_ID.fullmatch(name)
    if found and found[1] in shipped.ALIASES and not os.path.exists(found[1]):
        raise RoleBreakError(
            f"There is no probe {name}. These ship: {', '.join(shipped.probes())}."
        )
    if not found or found[1] == shipped.BUILTIN or os.path.exists(found[1]):
        return method.load_probe(name)
    repository, _, revision = name.partition("@")
    folder = download(repository, revision or None, [INDEX], [INDEX])
    if not (folder / INDEX).exists():
        raise RoleBreakError(
            f"{name} is on the hub, but is not a probe: it has no {INDEX} at its top level."
        )
    # A repository keeps the checkpoints of earlier uploads, so only the one in use is fetched. The
    # request names the commit, so that both files are sure to be of the same probe.
    checkpoint = storage.read_json(folder / INDEX).get("checkpoint")
    return method.load_probe(download(repository, folder.name, [f"{checkpoint}/*"], [INDEX]))


def download(
    name: str,
    revision: str | None,
    patterns: Sequence[str],
    essential: Sequence[str],
    advice: str = "",
) -> Path:
    """Downloads a repository's files, unless they are cached.

    Args:
      name: The hub id.
      revision: A branch, a tag or a commit. None is the main branch.
      patterns: The names, or patterns, of the files to fetch. Those that match nothing are skipped.
      essential: If the hub cannot be reached, a cached snapshot serves if it has these files.
      advice: What the user can do instead. It ends the message of any error.

    Returns:
      The snapshot's folder, whose name is its commit.
    """
    try:
        # A commit never changes, so its cached files need no request, and no progress bar.
        if _COMMIT.fullmatch(revision or "") and (folder := _cached(name, revision, patterns)):
            return folder
        return Path(
            huggingface_hub.snapshot_download(
                name, revision=revision, allow_patterns=list(patterns)
            )
        )
    # The hub client's errors come from several HTTP libraries and share no base class.
    except Exception as error:
        # The client does not turn to the cache if it is a proxy that stands in the way.
        unreachable = (
            isinstance(error, errors.LocalEntryNotFoundError) or "Proxy" in type(error).__name__
        )
        if unreachable and (folder := _cached(name, revision, essential)):
            return folder
        raise RoleBreakError(f"{_explain(name, revision, error)} {advice}".strip()) from error


def has_file(name: str, commit: str, file: str) -> bool:
    """Whether a repository has a file, which is not downloaded. False if the hub cannot say."""
    with contextlib.suppress(Exception):
        return huggingface_hub.file_exists(name, file, revision=commit)
    return False


def _cached(name: str, revision: str | None, files: Sequence[str]) -> Path | None:
    """The snapshot's folder, if the hub's cache has all of these files."""
    paths = [huggingface_hub.try_to_load_from_cache(name, file, None, revision) for file in files]
    if not paths or not all(isinstance(path, str) for path in paths):
        return None
    return Path(str(paths[0]).removesuffix(files[0]))


def _explain(name: str, revision: str | None, error: Exception) -> str:
    # The client reports some refusals as if the network were down, with the refusal as the cause.
    cause = error.__cause__ if isinstance(error, errors.LocalEntryNotFoundError) else error
    status = cause.response.status_code if isinstance(cause, errors.HfHubHTTPError) else None
    page = f"{huggingface_hub.constants.ENDPOINT}/{name}"
    if isinstance(cause, errors.HFValidationError):
        return f"{name} is not a folder, and does not have the form of a hub id, owner/name."
    if isinstance(cause, errors.RevisionNotFoundError):
        return f"{name} has no branch, tag or commit {revision!r}. See {page}/commits."
    if isinstance(cause, errors.GatedRepoError):
        if status == 401:
            return (
                f"{name} is gated, and you are not logged in. Accept its terms at {page}, then "
                f"{_LOG_IN}."
            )
        return f"{name} is gated, and your account has no access yet. Ask for it at {page}."
    bad_token = "invalid credentials" in str(getattr(cause, "server_message", "")).lower()
    if isinstance(cause, errors.RepositoryNotFoundError) or (status == 401 and not bad_token):
        # The hub gives the same answer for a private repository as for one that does not exist.
        private = (
            f"you are not logged in: {_LOG_IN}"
            if status == 401
            else "your token has no access to it: ask its owner, or use another token"
        )
        similar = _similar_id(name)
        spelling = f"Did you mean {similar}?" if similar else "Check its spelling."
        return (
            f"{name} is not a folder, and the hub shows no such id. {spelling} If it is private, "
            f"{private}."
        )
    if status in (401, 403):
        return (
            f"The hub refused your token for {name}. It may have expired, or lack the permission "
            f"to read this repository: make a new one, then {_LOG_IN}."
        )
    if status is None and isinstance(error, errors.LocalEntryNotFoundError):
        return (
            f"{name} is not a folder and is not in the hub's cache, and the hub cannot be reached. "
            "Connect to the network, and unset HF_HUB_OFFLINE."
        )
    detail = reason(cause or error).rstrip(".")
    return f"{name} is not a folder, and could not be fetched from the hub: {detail}."


def _similar_id(name: str) -> str | None:
    """The most similar of the same owner's ids, if one is close enough to suggest a typing slip."""
    owner, _, title = name.rpartition("/")
    with contextlib.suppress(Exception):
        models = huggingface_hub.list_models(author=owner, limit=1000) if owner else ()
        ids = {model.id.rpartition("/")[2].lower(): model.id for model in models}
        return next((ids[t] for t in difflib.get_close_matches(title.lower(), ids, 1, 0.85)), None)
    return None
