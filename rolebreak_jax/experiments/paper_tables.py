"""Every table of the paper, each declared by what it reads and how it is laid out.

To add one, add a `PaperTable` to `TABLES`, and any published values to published.csv.
"""

from rolebreak_jax.experiments import table_sources as sources
from rolebreak_jax.experiments.table_figures import PaperTable, Read

_RANKING = ("auroc", "auprc")
_OWN_DEVIATION = "Our deviations are over seeds. The paper's also span POPE's three subsets."
_FINDINGS = (
    "The paper measures captions on a sample of 500, so its figures stand beside coco500 and not "
    "beside coco."
)


def _probes(section: str, style: str) -> tuple[Read, ...]:
    """The AUROC of each probe in a section of analysis.json."""
    return (Read("auroc", f"analyses/{section}/probes/*/auroc", style),)


def _anatomy(space: str, number: int, coordinates: str) -> PaperTable:
    return PaperTable(
        name=f"anatomy_{space}",
        title=f"Anatomy, {coordinates} space: AUROC on {{benchmark}} (cf. paper's Table {number})",
        sources=sources.findings_runs,
        reads=_probes(f"anatomy/spaces/{space}", ".3f"),
        legend="F0 signed pattern, F1 unsigned, F2 random sign, F3 heads shuffled, F4 channels "
        f"shuffled, F5 values sorted, F6 channel summaries, F7 amplitude only. {_FINDINGS}",
    )


_MATCHING = "analyses/amplitude/spaces/*"

TABLES = (
    PaperTable(
        name="detection",
        title="{metric} (%) on {benchmark} (cf. paper's Table 1)",
        reads=tuple(Read(metric, f"methods/*/{metric}") for metric in _RANKING),
        row_name="Method",
        apart=("benchmark", "metric"),
    ),
    PaperTable(
        name="detectors",
        title="{metric} of each detector (cf. paper's Table 2)",
        sources=sources.first_runs,
        reads=tuple(Read(size, f"methods/*/{size}", ",.0f") for size in ("features", "parameters")),
        row_name="Method",
        apart=("metric",),
        legend="A model's sizes are those of its first workdir.",
    ),
    PaperTable(
        name="ablations",
        title="Ablations: AUROC (%), averaged over models (cf. paper's Table 3)",
        reads=_probes("components", ".1%"),
        mean_over_models=True,
        apart=(),
        across=("benchmark", "model"),
        legend="sys, img, txt, slf: that source's share alone. shallow, deep: a quarter of the "
        "layers. front, middle: half of them. mlp_1, mlp_2: that many hidden layers. The paper's "
        "mean is shown only beside a mean over the same six models.",
    ),
    PaperTable(
        name="flipping",
        title="Answer flipping: {metric} (%) on {benchmark} (cf. paper's Tables 4 and 11)",
        reads=tuple(Read(metric, f"flipping/*/{metric}") for metric in ("accuracy", "macro_f1")),
        apart=("benchmark", "metric"),
        down=("model",),
        across=("row",),
    ),
    PaperTable(
        name="role_validity",
        title="Role validity on {benchmark} (cf. paper's Table 5)",
        sources=sources.findings_runs,
        reads=(
            Read("split_half", "analyses/roles/split_half/*", ".4f"),
            Read("snr", "analyses/roles/snr/*", ".0f"),
        ),
        row_name="Of",
        down=("metric", "row"),
        legend="Split-half r correlates the roles found in two halves of the images. SNR is the "
        f"spread across heads over the estimation noise. {_FINDINGS}",
    ),
    _anatomy("source", 6, "source"),
    PaperTable(
        name="amplitude_matching",
        title="Amplitude matching on {benchmark} (cf. paper's Table 7)",
        sources=sources.findings_runs,
        reads=(
            Read("ks", f"{_MATCHING}/after/ks", ".2f"),
            Read("ks_change", f"{_MATCHING}/change/ks", "+.2f"),
            Read("smd", f"{_MATCHING}/after/smd", "+.2f"),
            Read("smd_change", f"{_MATCHING}/change/smd", "+.2f"),
            Read("amplitude_auroc", f"{_MATCHING}/probes/amplitude/auroc", ".3f"),
            Read("pattern_auroc", f"{_MATCHING}/probes/pattern/auroc", ".3f"),
        ),
        row_name="Space",
        down=("row", "metric"),
        legend="KS and SMD compare the classes' amplitudes after matching. A change is from the "
        f"value before matching. {_FINDINGS}",
    ),
    _anatomy("ilr", 8, "ILR"),
    PaperTable(
        name="per_subset",
        title="role_break (%) on each subset of {benchmark} (cf. paper's Tables 9 and 10)",
        reads=tuple(Read(key, f"methods/role_break/per_subset/*/{key}") for key in _RANKING),
        row_name="Subset",
        down=("row", "metric"),
    ),
    PaperTable(
        name="ladder",
        title="Ingredient ladder: AUROC (%) on {benchmark} (cf. paper's Table 12)",
        reads=_probes("ladder", ".2%"),
        legend="S0 shares pooled by layer, S1 each head's shares, S2 less the role's mean, S3 over "
        "the role's deviation, S4 in ILR (the detector), S5 pooled by layer again. S1, S2 and S3 "
        "agree by construction, because the probe standardises its inputs.",
    ),
    PaperTable(
        name="channel_choice",
        title="Channel choice: AUROC (%) on {benchmark} (cf. paper's Table 13)",
        reads=_probes("channel_choice", ".2%"),
        legend="V0 the four sources (the detector), V1 img share, V2 value norm, V3 image "
        "peakiness, V4 KL from uniform, V5 head outputs.",
    ),
    PaperTable(
        name="polarity",
        title="Polarity controls: AUROC on {benchmark} (cf. paper's Table 14)",
        reads=_probes("polarity", ".3f"),
        legend="yes, no: the detector, fitted and tested on that forced answer alone. "
        f"answer_identity: a probe that reads only the answer. {_OWN_DEVIATION}",
    ),
    PaperTable(
        name="sample_efficiency",
        title="Sample efficiency: AUROC on {benchmark} (cf. paper's Table 15)",
        reads=_probes("sample_efficiency", ".4f"),
        row_name="Rows a class",
        legend=_OWN_DEVIATION,
    ),
    PaperTable(
        name="wilcoxon",
        title="role_break against each method: one-sided Wilcoxon signed-rank test",
        sources=sources.significance_tests,
        reads=(
            Read("wins", "significance/*/wins", ".0f"),
            Read("pairs", "significance/*/pairs", ".0f"),
            Read("mean_gain", "significance/*/mean_gain", "+.2%"),
            Read("p_value", "significance/*/p_value", ".2g"),
        ),
        row_name="Method",
        apart=(),
        across=("metric",),
        legend="The test pairs runs by model, benchmark and seed. Seeds share images, so the pairs "
        "are not independent and p is optimistic.",
    ),
)
