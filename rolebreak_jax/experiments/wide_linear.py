"""The linear probe on a channel that is too wide to hold in memory, which it reads in pieces.

An L2 probe's weights lie in the span of its N training rows. Rows of D values, with D far above N,
can therefore be rotated into N coordinates without changing any score. The rotation needs only the
rows' inner products, and those are sums over the columns, which are read a few thousand at a time.
"""

import os

import numpy as np
from scipy.linalg import blas, lapack
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from rolebreak_jax.experiments.method import Dataset
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.method.role import RELATIVE_NOISE
from rolebreak_jax.store.wide_channels import WideChannel

_PIECE_VALUES = 1 << 23  # 64 MB in float64.
_SMALL_VALUES = 1 << 25  # Up to this many, rows are simply held in memory.
_MOST_ITERATIONS = 200
# Held whole, each value takes its float32, a centred copy, and room to work. In pieces, each pair
# of rows takes a float64 inner product, and two copies of the training rows' share of those.
_BYTES_A_VALUE, _BYTES_A_PAIR = 12, 24


def reads_in_pieces(rows: int, width: int) -> bool:
    """Whether that takes less memory than holding the rows, and enough less to matter."""
    return rows * width > _SMALL_VALUES and _BYTES_A_PAIR * rows < _BYTES_A_VALUE * width


def probe_bytes(rows: int, width: int, on_disk: bool) -> int:
    """Estimates the memory that a linear probe takes, for so many training and test rows."""
    if on_disk and reads_in_pieces(rows, width):
        return _BYTES_A_PAIR * rows**2
    return _BYTES_A_VALUE * rows * width


def check_rows(data: Dataset, rows: np.ndarray) -> None:
    """Reads the rows whole, a few at a time, since a row's checksum cannot check a piece of it."""
    for block in np.array_split(rows, -(-len(rows) * data.width // _PIECE_VALUES)):
        data.read(block)


def fit_and_score(
    channel: WideChannel, labels: np.ndarray, split: Split, C: float
) -> tuple[np.ndarray, bool]:
    """Returns the logits of the split's test rows, and whether the fit converged."""
    count = len(split.train)
    # JAX is idle meanwhile, so the caller's limit of one thread would only waste the cores.
    with threadpool_limits(os.cpu_count(), user_api="blas"):
        products = _inner_products(channel, np.concatenate([split.train, split.test]), count)
        # Scaling the inputs by the root of C gives the same objective as weakening the penalty.
        products *= C
        coordinates = _coordinates(products)
        del products
        model = LogisticRegression(solver="newton-cg", tol=1e-8, max_iter=_MOST_ITERATIONS)
        model.fit(coordinates[:count], labels[split.train])
        return model.decision_function(coordinates[count:]), model.n_iter_[0] < _MOST_ITERATIONS


def _inner_products(channel: WideChannel, rows: np.ndarray, count: int) -> np.ndarray:
    """The lower triangle of `Z @ Z.T`, for rows Z that are standardised on the first `count`."""
    products = np.zeros((len(rows), len(rows)), order="F")
    step = max(_PIECE_VALUES // len(rows), 1)
    for start in range(0, channel.width, step):
        piece = channel.columns(rows, start, min(start + step, channel.width)).astype(float)
        piece -= (mean := piece[:count].mean(axis=0))
        std = np.sqrt(np.einsum("NC,NC->C", piece[:count], piece[:count]) / count)
        # As in `role.moments`, a column that varies only by rounding counts as constant.
        piece /= np.where(std > RELATIVE_NOISE * np.abs(mean), std, np.inf)
        products = blas.dsyrk(1, piece.T, beta=1, c=products, trans=1, lower=1, overwrite_c=1)
    return products


def _coordinates(products: np.ndarray) -> np.ndarray:
    """Rows [N, rank] that have these inner products. It overwrites them."""
    # Repeated rows make the matrix singular, which a Cholesky factor allows only with pivoting.
    factor, pivots, rank, _ = lapack.dpstrf(products, lower=1, overwrite_a=1)
    coordinates = np.zeros((len(factor), max(rank, 1)))
    for place, row in enumerate(pivots - 1):
        filled = min(place + 1, rank)
        coordinates[row, :filled] = factor[place, :filled]
    return coordinates
