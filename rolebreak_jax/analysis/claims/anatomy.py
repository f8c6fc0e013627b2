"""Finding 3: a linear probe reads which head and which source moved."""

from rolebreak_jax.analysis import transforms
from rolebreak_jax.analysis.study import MARGIN, READABLE, Section, Study, Variant, aurocs, conclude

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
    spaces = {}
    for space, title in SPACES.items():
        variants = {"F0": signed_pattern(study, space)}
        for name, (label, transform) in FAMILIES.items():
            method = study.transformed(space, name, study.residuals(space, transform))
            variants[name] = Variant(f"{name} {label}", method, study.folds)
        spaces[space] = study.measure(f"F0 to F7 in {title} coordinates", variants)

    found = {SPACES[space]: aurocs(section) for space, section in spaces.items()}
    hidden = [(name, title) for title in found for name in _ANONYMOUS]
    left = [found[title][name] for name, title in hidden]
    source, ilr = (scores["F0"] for scores in found.values())
    sentence = (
        f"The signed pattern gives AUROC {source:.3f} in source coordinates and {ilr:.3f} in ILR; "
        f"hiding which head or channel a value came from (F3 to F7) leaves {min(left):.3f} to "
        f"{max(left):.3f}"
    )
    harmless = [
        f"{name} ({title})"
        for name, title in hidden
        if found[title][name] >= found[title]["F0"] - MARGIN
    ]
    if 0 < len(harmless) < len(hidden):
        sentence += f", with no real loss for {', '.join(harmless)}"
    checks = min(source, ilr) >= READABLE, not harmless
    return conclude(checks, f"{sentence}.", given=max(source, ilr) >= READABLE) | {"spaces": spaces}
