"""What the analyses share: the features, the splits, the probes already measured, and verdicts."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rolebreak_jax import progress
from rolebreak_jax.analysis.transforms import Residuals, Transform
from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.experiments import splits as splitting
from rolebreak_jax.experiments.learners import Detector, Linear, Transformed
from rolebreak_jax.experiments.method import Method, check_splits, score_splits
from rolebreak_jax.experiments.splits import Split
from rolebreak_jax.experiments.summary import summarise
from rolebreak_jax.extraction.features import Features
from rolebreak_jax.method.role import BALANCE_NOISE, ilr

# Two AUROCs this close count as equal. It is the paper's own margin.
MARGIN = 0.01
# Below this AUROC, a probe reads too little for a claim about what it reads to hold.
READABLE = 0.7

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
        """`probes`: each variant's figures. `skipped`: why the others have none."""
        obstacles = {n: v.obstacle or v.method.obstacle(self.features) for n, v in variants.items()}
        possible = {name: variants[name] for name in variants if not obstacles[name]}
        if todo := {n: v for n, v in possible.items() if v.key not in self.probes}:
            with progress.bar(title, sum(len(v.splits) for v in todo.values()), "fits") as advance:
                for name, variant in todo.items():
                    obstacles[name] = self._fit(variant, functools.partial(advance, 1))
        return {
            "probes": {
                name: {"label": variant.label} | self.probes[variant.key]
                for name, variant in possible.items()
                if not obstacles[name]
            },
            "skipped": {
                name: {"label": variants[name].label, "reason": reason}
                for name, reason in obstacles.items()
                if reason
            },
        }

    def _fit(self, variant: Variant, advance: Callable[[], object]) -> str | None:
        try:
            outcomes = score_splits(variant.method, self.features, variant.splits, advance)
        except RoleBreakError as error:
            if not variant.method.channels:
                raise
            return str(error)  # One spoilt channel should not cost the other variants.
        summary = summarise(self.features, variant.splits, outcomes, intervals=False)
        self.probes[variant.key] = {name: summary[name] for name in _KEPT}
        self.save()
        return None


def aurocs(section: Section) -> dict[str, float]:
    return {name: probe["auroc"] for name, probe in section["probes"].items()}


def conclude(checks: Iterable[bool], sentence: str, *, given: bool = True) -> Section:
    """A claim held if all its checks pass, and partly if some do; never without `given`."""
    passed = [given and check for check in checks]
    verdict = "held" if all(passed) else "partly held" if any(passed) else "did not hold"
    return {"verdict": verdict, "sentence": sentence}


def listed(values: np.ndarray) -> list[Any]:
    """An array for analysis.json, to five significant digits."""
    return np.vectorize(lambda value: float(f"{value:.5g}"), otypes=[float])(values).tolist()


def describe_token(features: Features, row: int) -> Section:
    """A scored row, with its response if that was stored: yes/no questions are not."""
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
