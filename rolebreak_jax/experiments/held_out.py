"""Finds a workdir's caption probe, and the images on which a trial may fairly measure it."""

import numpy as np

from rolebreak_jax import storage
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments.digest import features_digest
from rolebreak_jax.experiments.splits import TEST_FRACTION, held_out_images
from rolebreak_jax.experiments.train import without_test_images
from rolebreak_jax.extraction.features import Features, load_features
from rolebreak_jax.extraction.rows import Response
from rolebreak_jax.method import Probe, load_probe


def features_and_probe(
    workdir: storage.PathLike, allow_partial: bool, probe: Probe | None = None
) -> tuple[Features, Probe]:
    """A workdir's captions with the probe that was trained on them, unless another is given.

    A probe that was tuned on all of them comes back refitted, so that it has not seen the test's.
    """
    features = load_features(workdir, allow_partial=allow_partial)
    if features.manifest.unit != "mention":
        raise RoleBreakError(
            f"This command writes captions, but {workdir} holds {features.manifest.benchmark}. "
            "Use a workdir of --benchmark=coco."
        )
    if probe is None:
        probe = load_probe(storage.as_path(workdir) / "probe")
        if not was_trained_on(probe, features):
            raise RoleBreakError(
                f"The probe in {workdir} was not trained on the features there, so it may have "
                "seen the test images. Run `rolebreak train` again."
            )
    is_own = was_trained_on(probe, features)
    return features, without_test_images(probe, features) if is_own else probe


def was_trained_on(probe: Probe, features: Features) -> bool:
    return bool(probe.info and probe.info.training.get("features") == features_digest(features))


def held_out_captions(features: Features, seed: int) -> list[Response]:
    """The test images' captions, plus a fifth of those that name no object and so have no split."""
    responses = features.responses.values()
    unsplit = sorted({r.image_id for r in responses} - set(features.image_ids.tolist()))
    sample = np.random.default_rng(seed).permutation(unsplit)[: round(TEST_FRACTION * len(unsplit))]
    images = {*held_out_images(features, seed), *sample}
    return [response for response in responses if response.image_id in images]
