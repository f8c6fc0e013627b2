"""Finding 3: a linear probe reads which head and which source moved, and not how far in all."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.bins import imbalance, match_within_bins, quantile_edges
from rolebreak_jax.analysis.study import NotApplicableError, Section, Study, Variant, aurocs
from rolebreak_jax.analysis.verdicts import MARGIN, Comparison, compare, conclude, readable
from rolebreak_jax.experiments.learners import Linear
from rolebreak_jax.experiments.method import Dataset, Method, Scored
from rolebreak_jax.experiments.splits import Split

SPACES = {"source": "source", "ilr": "ILR"}
FAMILIES: dict[str, tuple[str, transforms.Transform]] = {
    "F1": ("unsigned", transforms.unsigned),
    "F2": ("random sign", transforms.flip_signs),
    "F3": ("heads shuffled", transforms.shuffle_heads),
    "F4": ("channels shuffled", transforms.shuffle_channels),
    "F5": ("values sorted", transforms.sort_values),
    "F6": ("channel summaries", transforms.summarise_channels),
    "F7": ("amplitude only", transforms.log_amplitude),
}
# These lose which head or channel a value came from.
_ANONYMOUS = ("F3", "F4", "F5", "F6", "F7")


def signed_pattern(study: Study, space: str) -> Variant:
    return Variant("F0 signed pattern", study.full(space), study.folds)


def anatomy(study: Study) -> Section:
    """Fits probes on the residuals, and on seven damaged copies of them (Tables 6 and 8)."""
    spaces = {}
    for space, title in SPACES.items():
        variants = {"F0": signed_pattern(study, space)}
        for name, (label, transform) in FAMILIES.items():
            method = study.transformed(space, name, study.residuals(space, transform))
            variants[name] = Variant(f"{name} {label}", method, study.folds)
        spaces[space] = study.measure(f"F0 to F7 in {title} coordinates", variants)

    found = {SPACES[space]: study.draws(section) for space, section in spaces.items()}
    left = [draws[name][0] for draws in found.values() for name in _ANONYMOUS]
    source, ilr = (draws["F0"][0] for draws in found.values())
    sentence = (
        f"The signed pattern gives AUROC {source:.3f} in source coordinates and {ilr:.3f} in ILR; "
        f"hiding which head or channel a value came from (F3 to F7) leaves {min(left):.3f} to "
        f"{max(left):.3f}."
    )
    required = [readable(f"F0 ({title})", draws["F0"]) for title, draws in found.items()]
    further: list[Comparison] = []
    for name in _ANONYMOUS:
        # The core of the claim is that it matters which head moved, and F3 hides just that.
        (required if name == "F3" else further).extend(
            compare(f"The loss from {name} ({title})", draws["F0"] - draws[name], above=MARGIN)
            for title, draws in found.items()
        )
    return conclude(sentence, required, further) | {"spaces": spaces}


_AMPLITUDE_BINS = 20
_NEAR_CHANCE = 0.05


def amplitude_matched(
    values: np.ndarray, labels: np.ndarray, split: Split, residuals: transforms.Residuals
) -> tuple[Split, np.ndarray]:
    """The split with its classes matched on log amplitude, and every row's log amplitude [N].

    The role and the bin edges come from the training rows alone.
    """
    amplitudes = residuals(values[split.train], labels[split.train], split.seed)(values)
    bins = np.digitize(amplitudes, quantile_edges(amplitudes[split.train], _AMPLITUDE_BINS))
    train, test = (
        rows[match_within_bins(bins[rows], labels[rows], split.seed)]
        for rows in (split.train, split.test)
    )
    return dataclasses.replace(split, train=train, test=test), amplitudes


def _imbalance(labels: np.ndarray, amplitudes: dict[Split, np.ndarray]) -> Section:
    """The classes' imbalance in amplitude on each seed's test rows, averaged over the seeds."""
    found = []
    for seed in dict.fromkeys(split.seed for split in amplitudes):
        own = [split for split in amplitudes if split.seed == seed]
        values = np.concatenate([amplitudes[split][split.test] for split in own])
        found.append(imbalance(values, labels[np.concatenate([split.test for split in own])]))
    return {name: float(np.mean([entry[name] for entry in found])) for name in found[0]}


def _matched_control(study: Study, space: str) -> Section:
    labels, residuals = study.features.labels, study.residuals(space, transforms.log_amplitude)
    before, after = {}, {}
    for fold in study.folds:
        matched, before[fold] = amplitude_matched(study.coordinates(space), labels, fold, residuals)
        if len(matched.train) and len(matched.test):
            after[matched] = before[fold]
    if len(after) < len(before) / 2:
        raise NotApplicableError(
            f"Only {len(after)} of {len(before)} folds have faithful and hallucinated tokens of "
            "like amplitude among both their training and test rows. Extract more images."
        )
    splits = list(after)

    def own_amplitude(data: Dataset, chosen: Sequence[Split]) -> Iterator[Scored]:
        """Each fold has its own role, and so its own column of amplitudes."""
        for split in chosen:
            column = np.asarray(data.inputs)[:, splits.index(split)]
            yield from Linear(study.C)(dataclasses.replace(data, inputs=column), [split])

    columns = np.stack(list(after.values()), axis=1)
    alone = Method(f"{space}/matched_amplitude", lambda _: columns, own_amplitude)
    variants = {
        "unmatched": dataclasses.replace(signed_pattern(study, space), label="Pattern, all rows"),
        "pattern": Variant("Pattern, matched", study.full(space, "matched_pattern"), splits),
        "amplitude": Variant("Amplitude, matched", alone, splits),
    }
    return study.measure(f"Amplitude matching in {SPACES[space]} coordinates", variants) | {
        "before": _imbalance(labels, before),
        "after": _imbalance(labels, after),
        "folds": len(splits),
        "rows_kept": sum(len(s.test) for s in after) / sum(len(s.test) for s in before),
    }


def amplitude(study: Study) -> Section:
    """Fits the probe again on tokens whose residuals are equally large (Table 7)."""
    spaces = {space: _matched_control(study, space) for space in SPACES}
    source, ilr = map(aurocs, spaces.values())
    sentence = (
        f"Among tokens matched on amplitude, amplitude alone gives AUROC {source['amplitude']:.3f} "
        f"and the pattern {source['pattern']:.3f} ({ilr['amplitude']:.3f} and "
        f"{ilr['pattern']:.3f} in ILR coordinates). Matching puts amplitude near 0.5 by "
        "construction, so that figure only checks the matching."
    )
    patterns = [
        readable(f"the matched pattern ({SPACES[space]})", study.draws(section)["pattern"])
        for space, section in spaces.items()
    ]
    matched = all(abs(found["amplitude"] - 0.5) <= _NEAR_CHANCE for found in (source, ilr))
    # If the matching failed, the pattern's score may still come from amplitude, or may not.
    return conclude(sentence, [*patterns, matched or None]) | {"spaces": spaces}
