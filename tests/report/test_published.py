"""published.csv against the paper's source: every number of every table, in reading order."""

import itertools
import re

import pytest

from rolebreak_jax.report import published as publication
from rolebreak_jax.report.published import PAPER_BENCHMARKS, PAPER_MODELS, published

SIX = ["llava_7b", "llava_13b", "qwen3_vl", "qwen3_5", "instructblip", "minigpt4"]
BY_AGE = [SIX[i] for i in (5, 0, 1, 4, 2, 3)]
SETTINGS = [{"m": m, "b": b} for m in ("llava_7b", "qwen3_vl") for b in ("coco500", "pope")]
METHODS = ["avg_ent", "avg_prob", "rep_probing", "meta_token", "dhcp", "vib_probe", "role_break"]
ABLATIONS = [
    "full",
    "sys",
    "img",
    "txt",
    "slf",
    "shallow",
    "front",
    "middle",
    "deep",
    "mlp_1",
    "mlp_2",
]
YES_NO, RANKING, STAGES = ["pope", "amber"], ["auroc", "auprc"], ["before", "after"]
LLAVA_POPE, POPE = [{"m": "llava_7b", "b": "pope"}], [{"b": "pope"}]


def over(name, values):
    return [{name: value} for value in values]


def steps(letter, count):
    return over("r", [f"{letter}{number}" for number in range(count)])


def probes(section):
    return f"analyses/{section}/probes/{{r}}/auroc"


BENCHMARKS, METRICS = over("b", PAPER_BENCHMARKS), over("k", RANKING)
SUBSETS = [{"b": "pope", "r": name} for name in ("random", "popular", "adversarial")]
WHOLE = [{"b": name, "r": "all"} for name in PAPER_BENCHMARKS]
PER_SUBSET = "methods/role_break/per_subset/{r}/{k}"
ROLES = ["split_half/mean", "split_half/std", "snr/sys", "snr/img", "snr/txt", "snr/slf"]
MATCHED = "after/ks change/ks after/smd change/smd probes/amplitude/auroc probes/pattern/auroc"
# Each table's label, its figures' path, and its axes from the slowest to the fastest.
LAYOUTS = {
    "detection_main": (
        "methods/{r}/{k}",
        [BENCHMARKS, over("r", METHODS), over("m", BY_AGE), METRICS],
    ),
    "detector_compare": (
        "methods/{r}/{k}",
        [LLAVA_POPE, over("r", METHODS), over("k", ["features", "parameters"])],
    ),
    "ablation_minimal": (probes("components"), [[{"m": "all"}], over("r", ABLATIONS), BENCHMARKS]),
    "mitigation": (
        "flipping/{r}/macro_f1",
        [over("b", YES_NO), over("r", STAGES), over("m", SIX[:4])],
    ),
    "role_validity": ("analyses/roles/{r}", [SETTINGS, over("r", ROLES)]),
    "f2_anatomy": (probes("anatomy/spaces/source"), [steps("F", 8), SETTINGS]),
    "f3_amp_matched": (
        "analyses/amplitude/spaces/source/{r}",
        [SETTINGS, over("r", MATCHED.split())],
    ),
    "app_anatomy_ilr": (probes("anatomy/spaces/ilr"), [steps("F", 8), SETTINGS]),
    "detection_full_pope": (PER_SUBSET, [SUBSETS + WHOLE[1:2], over("m", BY_AGE), METRICS]),
    "detection_full_gen": (PER_SUBSET, [WHOLE[2:], over("m", BY_AGE), METRICS]),
    "mitigation_full": (
        "flipping/{r}/{k}",
        [over("m", SIX), over("k", ["accuracy", "macro_f1"]), over("b", YES_NO), over("r", STAGES)],
    ),
    "app_signal_ladder": (probes("ladder"), [BENCHMARKS, steps("S", 6), over("m", SIX)]),
    "app_signal_channel_choice": (
        probes("channel_choice"),
        [BENCHMARKS, steps("V", 6), over("m", SIX)],
    ),
    "polarity_control": (
        probes("polarity"),
        [POPE, over("m", SIX), over("r", ["yes", "no", "all", "answer_identity"])],
    ),
    "sample_efficiency": (
        probes("sample_efficiency"),
        [LLAVA_POPE, over("r", [50, 100, 200, 500, 1000, 2000, "full"])],
    ),
}


@pytest.fixture(scope="module")
def source(shared):
    return (shared / "paper.tex").read_text()


def numbers(text):
    text = re.sub(r"\{,\}|,", "", text)
    return [float(number) for number in re.findall(r"(?<![\w.])[-+]?\d*\.?\d+", text)]


def printed(source, label):
    """The numbers in a table's body. The cells that label a row are not among them."""
    end = source.index(f"\\label{{tab:{label}}}")
    body = source[source.rindex("\\toprule", 0, end) : source.rindex("\\bottomrule", 0, end)]
    cells = [c for row in body.split("\\midrule", 1)[1].split("\\\\") for c in row.split("&")[1:]]
    bare = [re.sub(r"\\[a-z]+", " ", cell) for cell in cells]
    return numbers(" ".join(cell for cell in bare if not re.search("[A-Za-z]{2}", cell)))


@pytest.mark.parametrize("label", LAYOUTS)
def test_a_table_is_transcribed_whole(source, label):
    path, axes = LAYOUTS[label]
    cells = [
        {k: v for part in parts for k, v in part.items()} for parts in itertools.product(*axes)
    ]
    ours = numbers(" ".join(published(c["m"], c["b"], path.format(**c)) for c in cells))
    # Table 11 repeats Table 4's figures with one digit fewer, and we keep the longer ones.
    tolerance = 0.0501 if label == "mitigation_full" else 0
    assert len(ours) >= len(cells)
    assert ours == pytest.approx(printed(source, label), rel=0, abs=tolerance)


def test_the_paper_has_no_other_table(source):
    assert set(re.findall(r"\\label\{tab:(\w+)\}", source)) == LAYOUTS.keys()


def test_the_significance_tests_are_the_papers(source):
    names = {"vib_probe": "VIB-Probe", "rep_probing": "RepProbing"}
    for method, name in (names | {"meta_token": "MetaToken", "dhcp": "DHCP"}).items():
        wins, gain, p = (
            published("all", "", f"significance/{method}/{key}")
            for key in ("wins", "mean_gain", "p_value")
        )
        sentence = re.search(rf"{name} on (?:all )?\$\d\d\$.*?\)", source)[0]
        power = p.replace("e", " \\times 10^{")
        assert re.search(rf"on (all )?\${wins}\$.*\${gain}\$ .*p = {re.escape(power)}", sentence)


def test_the_detectors_figures_average_to_the_papers_headline():
    cells = itertools.product(PAPER_MODELS.values(), PAPER_BENCHMARKS)
    total = sum(float(published(*cell, "methods/role_break/auroc")) for cell in cells)
    assert total / 24 == pytest.approx(93.23, abs=0.01)


def test_published_figures_need_the_papers_model_and_benchmark():
    qwen = {"family": "qwen3_5", "layers": 8, "heads": 16, "width": 4096}
    smaller, path = publication.paper_model(qwen | {"width": 2560}), "methods/vib_probe/auprc"
    assert published(publication.paper_model(qwen), "coco", path) == "93.47"
    assert published(smaller, "coco", path) == published("qwen3_5", "custom", path) == ""
