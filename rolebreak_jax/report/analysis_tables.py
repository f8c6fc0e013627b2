"""The tables of each analysis, and the verdicts for the terminal."""

from collections.abc import Callable, Iterator
from typing import Any

from rolebreak_jax import storage
from rolebreak_jax.method.sources import SOURCES
from rolebreak_jax.report.table_formats import Table, interval, number
from rolebreak_jax.report.terminal import say

SPACES = {"source": "Source coordinates", "ilr": "ILR coordinates"}
STATISTICS = {"t_cos": "T_cos: cosine of the halves' effects", "c_10": "C_10: top heads' energy"}
TRENDS = {"raw": "As measured", "detrended": "Position trend removed"}
CONTROLLED = "Response and position fixed"
_OUTCOMES = {True: "yes", False: "no", None: "undecided"}

_Section = dict[str, Any]


def band_name(band: list[int]) -> str:
    return " to ".join(map(str, dict.fromkeys(band)))


def _signed(value: float) -> str:
    return number(value, "+z.3f")


def _auroc(probe: _Section) -> str:
    doubt = "" if probe["converged"] else " (not converged)"
    return number(probe["auroc"], ".3f", probe["auroc_std"]) + doubt


def _directions(section: _Section) -> Iterator[Table]:
    def sides(entry: _Section | None) -> str:
        return f"{entry['rising']:.0%} / {entry['falling']:.0%}" if entry else ""

    bands = [f"Layer{'s' * (a < b)} {band_name([a, b])}" for a, b in section["layer_bands"]]
    rows = [
        [
            entry["label"],
            _signed(entry["median"]),
            *map(sides, (entry, entry.get("within_position"), *entry["bands"])),
        ]
        for entry in section["indicators"].values()
    ]
    header = ["Indicator", "Median effect", "All heads", CONTROLLED, *bands]
    title = "Heads that rise / fall with hallucination, beyond chance"
    yield Table(title, header, rows).without_empty_columns()


def _against(reference: str) -> Callable[[_Section], Iterator[Table]]:
    def tables(section: _Section) -> Iterator[Table]:
        base = section["probes"][reference]["auroc"]
        rows = [
            [
                probe["label"],
                f"{probe['features']:,}",
                _auroc(probe),
                "reference" if name == reference else _signed(probe["auroc"] - base),
            ]
            for name, probe in section["probes"].items()
        ]
        yield Table("", ["Probe", "Features", "AUROC", "Change"], rows)

    return tables


def _roles(section: _Section) -> Iterator[Table]:
    names = {"mean": "Mean", "mean_within_sources": "Mean, within sources", "std": "Deviation"}
    correlations = [f"{section['split_half'][key]:.4f}" for key in names]
    yield Table("Split-half correlation of the role", list(names.values()), [correlations], 0)
    ratios = [f"{value:,.1f}" if value else "constant" for value in section["snr"].values()]
    yield Table("Spread across heads, over estimation noise", SOURCES, [ratios], 0)


def _deviations(section: _Section) -> Iterator[Table]:
    rows = [
        [
            STATISTICS[name].partition(":")[0],
            TRENDS[trend],
            f"{test['value']:.3f}",
            *(
                cell
                for null in (test, test["shuffled"])
                for cell in (interval(null["null_band"], "z.3f"), f"{null['p']:.3f}")
            ),
        ]
        for name in STATISTICS
        for trend, both in section["tests"].items()
        for test in [both[name]]
    ]
    gap = section["mean_gap"]
    title = f"{section['pairs']:,} pairs on {section['images']:,} images, " + (
        f"{gap:.1f} tokens apart on average" if gap else "each at one position: no trend to remove"
    )
    nulls = ["95% of sign flips", "p", "95% of label shuffles", "p"]
    yield Table(title, ["Statistic", "Shares", "Observed", *nulls], rows, 2)


def _head_maps(section: _Section) -> Iterator[Table]:
    rows = [
        [name.capitalize(), token["text"], token["id"], f"{token['distance']:.2f}"]
        for name, token in section["tokens"].items()
    ]
    yield Table("", ["Token", "Text", "Row", "Root mean square residual"], rows, 3)


def _both_spaces(section: _Section) -> Iterator[Table]:
    columns = [space["probes"].values() for space in section["spaces"].values()]
    rows = [[row[0]["label"], *map(_auroc, row)] for row in zip(*columns, strict=True)]
    yield Table("", ["Probe", "AUROC, source", "AUROC, ILR"], rows)


def _amplitude(section: _Section) -> Iterator[Table]:
    yield from _both_spaces(section)
    spaces = section["spaces"].values()
    rows = [
        [label, *(f"{s['before'][key]:z.2f} → {s['after'][key]:z.2f}" for s in spaces)]
        for key, label in (("ks", "KS distance"), ("smd", "Mean difference (SMD)"))
    ]
    rows.append(["Test rows kept", *(f"{space['rows_kept']:.0%}" for space in spaces)])
    rows.append(["Folds with matches", *(str(space["folds"]) for space in spaces)])
    yield Table("", ["Before → after matching", "Source", "ILR"], rows)


def _case_study(section: _Section) -> Iterator[Table]:
    rows = [
        [
            str(number),
            cluster["pattern"],
            cluster["representative"]["text"],
            f"{cluster['tokens']:,}",
            f"{cluster['yes']:.0%}" if "yes" in cluster else "",
            *map(_signed, cluster["shift"].values()),
        ]
        for number, cluster in enumerate(section["clusters"], 1)
    ]
    header = ["Cluster", "Pattern", "Token", "Size", "Yes", *SOURCES]
    yield Table("Clusters, and their mean change of share", header, rows, 3).without_empty_columns()
    scores = section["silhouettes"]
    figures = [[f"{score:.2f}" for score in scores.values()]]
    yield Table("Silhouette", [f"K = {count}" for count in scores], figures, 0)


TABLES: dict[str, Callable[[_Section], Iterator[Table]]] = {
    "directions": _directions,
    "sufficiency": _against("full"),
    "roles": _roles,
    "deviations": _deviations,
    "head_maps": _head_maps,
    "anatomy": _both_spaces,
    "amplitude": _amplitude,
    "components": _against("full"),
    "case_study": _case_study,
    "ladder": _against("S4"),
    "channel_choice": _against("V0"),
    "polarity": _against("all"),
    "sample_efficiency": _against("full"),
}


def conditions(section: _Section) -> Table | None:
    """The comparisons behind a verdict, with their intervals. None if it rests on other tests."""
    rows = [
        [
            entry["label"],
            "core" if entry["required"] else "further",
            f"{entry['value']:z.3f}",
            interval(entry["interval"], "z.3f"),
            entry["needs"],
            _OUTCOMES[entry["met"]],
        ]
        for entry in section["comparisons"]
    ]
    header = ["Condition", "Part of the claim", "Measured", "Interval", "Needs", "Met"]
    title = "Behind the verdict: the intervals hold together with 95% confidence"
    return Table(title, header, rows, 2) if rows else None


def omissions(section: _Section) -> list[str]:
    """A sentence for each reason that part of an analysis is missing."""
    labels: dict[str, list[str]] = {}
    for part in section.get("skipped", {}).values():
        labels.setdefault(part["reason"], []).append(part["label"])
    return [f"Not measured: {'; '.join(names)}. {reason}" for reason, names in labels.items()]


def show_analysis(results: _Section, workdir: storage.PathLike) -> None:
    """Prints the verdicts of what `analyze` returned."""
    say((results["title"], "bold"))
    for name, section in results["analyses"].items():
        if section["status"] == "not run":
            continue
        say(
            (f"{section['claim']}: {section.get('verdict', section['status'])}", "bold"),
            f" ({name})",
        )
        for line in (section.get("sentence") or section["reason"], *omissions(section)):
            say(f"  {line}")
    say(f"\nThe report is {storage.as_path(workdir) / 'report.html'}.")
