"""What the analyses share: the features, the splits, the gate and the measured probes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from rolebreak_jax import progress
from rolebreak_jax.analysis.gate import Contrast, Gate, controlled_contrast, run_gate
from rolebreak_jax.analysis.transforms import Residuals, Transform
from rolebreak_jax.analysis.verdicts import SIGNIFICANCE, compare
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import splits as splitting
from rolebreak_jax.experiments.learners import Detector, Linear, Transformed
from rolebreak_jax.experiments.method import Method, Scored, check_splits, score_splits
from rolebreak_jax.experiments.metrics import weighted_metrics
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.experiments.summary import summarise
from rolebreak_jax.method.role import BALANCE_NOISE, ilr
from rolebreak_jax.method.sources import SOURCES
from rolebreak_jax.store.features import Features
from rolebreak_jax.store.format import Rows

# Only a standard error is taken from the draws, and 200 fix that to within 5%.
DRAWS = 200


def resampled_aurocs(rows: Rows, splits: Sequence[Split], outcomes: Sequence[Scored]) -> np.ndarray:
    """The mean AUROC over the splits, in each resampling of the images.

    A resampling gives each image a random weight (Rubin's Bayesian bootstrap). Unlike drawing
    images with replacement, this never leaves a small test set with one class. The weights depend
    on the store's images alone, so the draws of two probes are paired. No probe is fitted again.

    Args:
      rows: All N rows of the store.
      splits: The splits that the probe was measured on.
      outcomes: The test scores of each split.

    Returns:
      The AUROCs, [DRAWS].
    """
    images, image_of = np.unique(rows.image_ids, return_inverse=True)
    weights = np.random.default_rng(0).standard_exponential((len(images), DRAWS), np.float32)
    draws = [
        weighted_metrics(rows.labels[split.test], outcome.scores, weights[image_of[split.test]])[0]
        for split, outcome in zip(splits, outcomes, strict=True)
    ]
    return np.mean(draws, axis=0)


Section = dict[str, Any]

_KEPT = ("auroc", "auroc_std", "auprc", "auprc_std", "features", "converged", "per_seed")


class NotApplicableError(RoleBreakError):
    """These features cannot support an analysis. The message says how to get ones that can."""


@dataclasses.dataclass(frozen=True)
class Variant:
    """One row of a table of probes. The method's name must identify its features and rows."""

    label: str
    method: Method
    splits: Sequence[Split]
    obstacle: str | None = None

    @property
    def key(self) -> str:
        protocol = "holdout" if self.splits[0].fold is None else "cross_validation"
        return f"{protocol}/{self.method.name}"


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Study:
    """One store under one set of settings. What several claims need is computed once."""

    features: Features
    seeds: Sequence[int]
    eps: float
    C: float
    # Measured probes by `Variant.key`. `save` is called whenever one is added.
    probes: dict[str, Section] = dataclasses.field(default_factory=dict)
    save: Callable[[], object] = lambda: None

    @functools.cached_property
    def balances(self) -> np.ndarray:
        return np.asarray(ilr(self.features.allocations, self.eps))

    @functools.cached_property
    def controlled(self) -> Contrast | None:
        """The labels with response, position and forced answer held fixed; None if too few."""
        return controlled_contrast(self.features)

    @functools.cached_property
    def gate(self) -> Gate:
        return run_gate(self.features, self.controlled)

    @functools.cached_property
    def holdouts(self) -> list[Split]:
        """The main table's splits, for the ablations and controls."""
        return self.usable(lambda: splitting.holdout_splits(self.features, self.seeds))

    @functools.cached_property
    def folds(self) -> list[Split]:
        """Five folds for each of five seeds, for the findings, which pool POPE's subsets."""
        pooled = dataclasses.replace(self.features, subsets=np.full(len(self.features), ""))
        seeds = [(self.seeds[0] + step) % 2**32 for step in range(5)]
        return self.usable(lambda: splitting.cross_validation_splits(pooled, seeds))

    def usable(self, make: Callable[[], list[Split]]) -> list[Split]:
        """The splits that `make` returns, provided that each side of each has both classes."""
        try:
            splits = make()
            check_splits(self.features.labels, splits)
        except RoleBreakError as error:
            raise NotApplicableError(str(error)) from error
        return splits

    def coordinates(self, space: str) -> np.ndarray:
        """[N, L, H, 4] in the "source" space, and [N, L, H, 3] in the "ilr" space."""
        return self.balances if space == "ilr" else self.features.allocations

    def residuals(self, space: str, transform: Transform) -> Residuals:
        if space == "ilr":
            return Residuals(transform, noise=BALANCE_NOISE)
        return Residuals(transform, floor=self.eps)

    def linear(self, name: str, inputs: Callable[[Features], Any], *channels: str) -> Method:
        return Method(name, inputs, Linear(self.C), channels)

    def full(self, space: str = "ilr", name: str = "") -> Method:
        """The probe on all signed residuals, which in the "ilr" space is the detector.

        In the "source" space it reads the shares themselves. The probe standardises its input,
        which would undo the role's shift and scale.
        """
        learner = Detector(self.eps, self.C) if space == "ilr" else Linear(self.C)
        return Method(f"{space}/{name or 'full'}", lambda f: f.allocations, learner)

    def transformed(self, space: str, name: str, residuals: Residuals) -> Method:
        learner = Transformed(residuals, Linear(self.C))
        return Method(f"{space}/{name}", lambda _: self.coordinates(space), learner)

    def measure(self, title: str, variants: Mapping[str, Variant]) -> Section:
        """Fits the variants that have not been measured yet.

        Args:
          title: The text of the progress bar.
          variants: The rows of one table, by their names in analysis.json.

        Returns:
          Each variant's figures under `probes`, or the reason that it has none under `skipped`.
        """
        obstacles = {n: v.obstacle or v.method.obstacle(self.features) for n, v in variants.items()}
        possible = {name: variants[name] for name in variants if not obstacles[name]}
        if todo := {n: v for n, v in possible.items() if v.key not in self.probes}:
            with progress.bar(title, sum(len(v.splits) for v in todo.values()), "fits") as advance:
                for name, variant in todo.items():
                    obstacles[name] = self._fit(variant, functools.partial(advance, 1))
        return {
            "probes": {
                name: {"label": variant.label, "key": variant.key}
                | {k: v for k, v in self.probes[variant.key].items() if k != "auroc_draws"}
                for name, variant in possible.items()
                if not obstacles[name]
            },
            "skipped": {
                name: {"label": variants[name].label, "reason": reason}
                for name, reason in obstacles.items()
                if reason
            },
        }

    def draws(self, section: Section) -> dict[str, np.ndarray]:
        """Each probe's AUROC followed by its resampled AUROCs, as `verdicts.compare` takes them."""
        return {
            name: np.array([probe["auroc"], *self.probes[probe["key"]]["auroc_draws"]])
            for name, probe in section["probes"].items()
        }

    def _fit(self, variant: Variant, advance: Callable[[], object]) -> str | None:
        """Measures and saves one variant. Returns the reason if its channel cannot be used."""
        try:
            outcomes = score_splits(variant.method, self.features, variant.splits, advance)
        except RoleBreakError as error:
            if not variant.method.channels:
                raise
            return str(error)  # One spoilt channel should not cost the other variants.
        summary = summarise(self.features, variant.splits, outcomes, intervals=False)
        draws = resampled_aurocs(self.features, variant.splits, outcomes)
        interval = compare("AUROC", np.append(summary["auroc"], draws)).interval(SIGNIFICANCE)
        self.probes[variant.key] = {name: summary[name] for name in _KEPT} | {
            "auroc_interval": np.clip(interval, 0, 1).tolist(),
            "auroc_draws": listed(draws),
        }
        self.save()
        return None


def aurocs(section: Section) -> dict[str, float]:
    return {name: probe["auroc"] for name, probe in section["probes"].items()}


def listed(values: np.ndarray) -> list[Any]:
    """An array for analysis.json, to five significant digits."""
    return np.vectorize(lambda value: float(f"{value:.5g}"), otypes=[float])(values).tolist()


def describe_token(features: Features, row: int) -> Section:
    """A scored row for the report, with its response. Yes/no rows have no stored response."""
    response = features.responses.get(str(features.example_ids[row]))
    return {
        "id": str(features.ids[row]),
        "image": str(features.image_ids[row]),
        "text": str(features.texts[row]),
        "category": str(features.categories[row]),
        "response": response.text if response else None,
        "start": int(features.starts[row]),
        "end": int(features.ends[row]),
    }


def source_share(study: Study, source: str) -> Method:
    return study.linear(f"share/{source}", lambda f: f.allocations[..., SOURCES.index(source)])


def layer_pooled(study: Study) -> Method:
    return study.linear("source/pooled", lambda f: f.allocations.mean(axis=2))


def indicators(study: Study) -> Iterator[tuple[str, str, Method]]:
    """The name, label and method of the paper's six indicators. Their inputs are [N, L, H]."""
    for source in SOURCES:
        yield source, f"{source} share", source_share(study, source)
    shares, eps = study.features.allocations, np.float32(study.eps)
    method = study.linear(
        "text_to_image", lambda _: np.log(shares[..., 2] + eps) - np.log(shares[..., 1] + eps)
    )
    yield method.name, "log(txt / img)", method
    method = study.linear("uniformity", lambda f: f.channel("image_entropy"), "image_entropy")
    yield method.name, "Image uniformity", method
