"""Stands in for a shard on the hub that holds only layers which will not be run.

The check of a checkpoint's shapes and its fingerprint cover every tensor, but need only its shape
and one of its rows. Those are fetched by range requests, and kept in a small file, the excerpt.
"""

import functools
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import huggingface_hub
import numpy as np
import safetensors.numpy
from huggingface_hub.utils import build_hf_headers

from rolebreak_jax import storage
from rolebreak_jax.models.loading.tensors import FLOAT_TYPES, Index, Tensor, Tensors, open_tensors

_REQUESTS_AT_ONCE = 8


def open_excerpt(
    repository: str, commit: str, shard: str, download: Callable[[], list[Path]]
) -> Tensors:
    """Returns a shard's tensors without downloading it. To read one of them calls `download`."""
    path = huggingface_hub.cached_assets_path("rolebreak", repository, commit) / Path(shard).name
    if not path.exists():
        content = _fetch_excerpt(huggingface_hub.hf_hub_url(repository, shard, revision=commit))
        with storage.writing(path) as file:
            file.write(content)

    def read(name: str, index: Index) -> np.ndarray:
        return open_tensors(download())[name].read(index)

    with safetensors.safe_open(path, framework="np") as excerpt:
        shapes = json.loads(excerpt.metadata()["shapes"])
    return {
        name: Tensor(tuple(shapes[name]), functools.partial(read, name), origins=(sample,))
        for name, sample in open_tensors([path]).items()
    }


def _fetch_excerpt(url: str) -> bytes:
    """Returns a safetensors file with each tensor's `Tensor.sample`, and its shape as metadata."""
    header_size = int.from_bytes(_fetch_range(url, 0, 8), "little")
    entries = json.loads(_fetch_range(url, 8, header_size))
    entries.pop("__metadata__", None)

    def sample(entry: dict[str, Any]) -> np.ndarray:
        (start, end), shape = entry["data_offsets"], entry["shape"]
        rows = shape[0] if len(shape) > 1 else 1
        size = (end - start) // rows
        content = _fetch_range(url, 8 + header_size + start + rows // 2 * size, size)
        return np.frombuffer(content, FLOAT_TYPES[entry["dtype"]]).astype(np.float32)

    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        samples = dict(zip(entries, pool.map(sample, entries.values()), strict=True))
    shapes = {name: entry["shape"] for name, entry in entries.items()}
    return safetensors.numpy.save(samples, {"shapes": json.dumps(shapes)})


def _fetch_range(url: str, start: int, size: int) -> bytes:
    headers = build_hf_headers() | {"range": f"bytes={start}-{start + size - 1}"}
    with huggingface_hub.get_session().stream("GET", url, headers=headers, timeout=30) as response:
        # A server that ignores the range would send the whole shard, so look before reading.
        if response.status_code != 206 or len(content := response.read()) != size:
            raise OSError(f"a request for a part of it got status {response.status_code}")
    return content
