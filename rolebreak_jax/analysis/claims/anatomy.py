"""Finding 3: a linear probe reads which head and which source moved."""

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.study import Section, Study, Variant
from rolebreak_jax.analysis.verdicts import MARGIN, Comparison, compare, conclude, readable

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
