"""Training and test rows that never share an image."""

import dataclasses
import numbers
from collections.abc import Sequence

import numpy as np
from sklearn.model_selection import KFold, train_test_split

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.store.format import Rows

SEEDS = (42, 43, 44)
CROSS_VALIDATION_SEEDS = (42, 43, 44, 45, 46)
TEST_FRACTION = 0.2


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Split:
    """The indices of the rows that train one probe, and of those that test it."""

    seed: int
    subset: str
    train: np.ndarray
    test: np.ndarray
    fold: int | None = None

    def __str__(self) -> str:
        fold = "" if self.fold is None else f", fold {self.fold}"
        return f"seed {self.seed}{fold}" + (f", subset {self.subset!r}" if self.subset else "")


def check_seeds(seeds: Sequence[int]) -> None:
    valid = all(isinstance(seed, numbers.Integral) and 0 <= int(seed) < 2**32 for seed in seeds)
    if not valid or not len(seeds) or len(set(seeds)) < len(seeds):
        raise RoleBreakError(
            f"Seeds must be one or more distinct whole numbers from 0 to {2**32 - 1}, "
            f"not {list(seeds)}."
        )


def _images(image_ids: np.ndarray, least: int) -> np.ndarray:
    """The distinct images, sorted so that a split does not depend on the order of the rows."""
    images = np.unique(image_ids)
    if len(images) < least:
        raise RoleBreakError(
            f"Splitting by image needs at least {least} images, but the rows come from "
            f"{len(images)}. Extract more images."
        )
    return images


def hold_out(image_ids: np.ndarray, seed: int) -> np.ndarray:
    """A mask [N] of the rows on a seeded fifth of the images."""
    check_seeds([seed])
    _, test = train_test_split(_images(image_ids, 2), test_size=TEST_FRACTION, random_state=seed)
    return np.isin(image_ids, test)


def held_out_images(features: Rows, seed: int = SEEDS[0]) -> list[str]:
    """The test images of this seed, which `train` with the same seed never sees."""
    return np.unique(features.image_ids[hold_out(features.image_ids, seed)]).tolist()


def _by_subset(features: Rows, held: np.ndarray, seed: int, fold: int | None = None) -> list[Split]:
    return [
        Split(
            seed=int(seed),
            fold=fold,
            subset=subset,
            train=np.flatnonzero((features.subsets == subset) & ~held),
            test=np.flatnonzero((features.subsets == subset) & held),
        )
        for subset in dict.fromkeys(features.subsets.tolist())
    ]


def holdout_splits(features: Rows, seeds: Sequence[int] = SEEDS) -> list[Split]:
    """Divides the images 80/20, as in the paper's Section 4.2.

    Args:
      features: The rows to divide.
      seeds: Each gives a different division.

    Returns:
      One split for each seed and subset. The subsets of a seed have the same test images.
    """
    check_seeds(seeds)
    held = {seed: hold_out(features.image_ids, seed) for seed in seeds}
    return [split for seed in seeds for split in _by_subset(features, held[seed], seed)]


def cross_validation_splits(
    features: Rows, seeds: Sequence[int] = CROSS_VALIDATION_SEEDS, folds: int = 5
) -> list[Split]:
    """For each seed and subset, `folds` splits whose test images cover every image once."""
    check_seeds(seeds)
    images = _images(features.image_ids, folds)
    return [
        split
        for seed in seeds
        for fold, (_, test) in enumerate(
            KFold(folds, shuffle=True, random_state=seed).split(images)
        )
        for split in _by_subset(features, np.isin(features.image_ids, images[test]), seed, fold)
    ]
