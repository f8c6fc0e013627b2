"""Every analysis, in the paper's order. To add one, add a line here and a view to the report."""

import dataclasses
from collections.abc import Callable, Sequence

from rolebreak_jax.analysis.claims.amplitude import amplitude
from rolebreak_jax.analysis.claims.anatomy import anatomy
from rolebreak_jax.analysis.claims.case_study import case_study
from rolebreak_jax.analysis.claims.channel_choice import channel_choice
from rolebreak_jax.analysis.claims.components import components
from rolebreak_jax.analysis.claims.deviations import deviations
from rolebreak_jax.analysis.claims.directions import directions
from rolebreak_jax.analysis.claims.head_maps import head_maps
from rolebreak_jax.analysis.claims.ladder import ladder
from rolebreak_jax.analysis.claims.polarity import polarity
from rolebreak_jax.analysis.claims.roles import roles
from rolebreak_jax.analysis.claims.sample_efficiency import sample_efficiency
from rolebreak_jax.analysis.claims.sufficiency import sufficiency
from rolebreak_jax.analysis.study import Section, Study
from rolebreak_jax.analysis.verdicts import DID_NOT_HOLD, INCONCLUSIVE
from rolebreak_jax.errors import RoleBreakError


@dataclasses.dataclass(frozen=True)
class Analysis:
    """One claim of the paper, and the function that tests it."""

    measure: Callable[[Study], Section]
    group: str
    claim: str
    # Whether the claim can hold only if the labels pass the gate. The exceptions make the gate's
    # comparison themselves, on what they measure, or say nothing about hallucination.
    gated: bool = True

    @property
    def name(self) -> str:
        return self.measure.__name__

    def run(self, study: Study) -> Section:
        """The claim's section of analysis.json. Its figures are measured whatever the gate says."""
        section = self.measure(study)
        if self.gated:
            section["gate"] = dataclasses.asdict(study.gate)
        if verdict := self.verdict_of_gate(study):
            sentence = f"{study.gate.sentence} The figures may have other causes. "
            section |= {"verdict": verdict, "sentence": sentence + section["sentence"]}
        return section

    def verdict_of_gate(self, study: Study) -> str | None:
        """The verdict if the gate settles it, which takes no fit. None if the claim's tests do."""
        if not self.gated or study.gate.passed:
            return None
        return INCONCLUSIVE if study.gate.passed is None else DID_NOT_HOLD


ANALYSES = (
    Analysis(directions, "finding1", "An indicator's direction depends on the head", gated=False),
    Analysis(sufficiency, "finding1", "Pooling a layer's heads loses information"),
    Analysis(roles, "finding2", "Heads have stable and distinct roles", gated=False),
    Analysis(deviations, "finding2", "Deviations repeat, and gather in a few heads"),
    Analysis(
        head_maps, "finding2", "A hallucinated token strays further from the role", gated=False
    ),
    Analysis(anatomy, "finding3", "A linear probe reads which head and source moved"),
    Analysis(amplitude, "finding3", "The signal is the pattern, not its size"),
    Analysis(components, "ablations", "Four sources beat one, and no MLP is needed"),
    Analysis(case_study, "case_study", "Hallucinations come in distinct patterns"),
    Analysis(ladder, "ablations", "Head identity is the ingredient that matters"),
    Analysis(channel_choice, "ablations", "The four sources beat other head statistics"),
    Analysis(polarity, "controls", "The forced answer does not explain the score"),
    Analysis(sample_efficiency, "controls", "A few hundred labels a class are enough"),
)


def choose(names: Sequence[str] | None) -> list[Analysis]:
    """The analyses with these names or in these groups; all of them for None."""
    if names is None:
        return list(ANALYSES)
    names = [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]
    singles = [analysis.name for analysis in ANALYSES]
    groups = list(dict.fromkeys(a.group for a in ANALYSES if a.group not in singles))
    if not names or (unknown := [name for name in names if name not in singles + groups]):
        problem = f"There is no analysis {unknown[0]!r}" if names else "No analysis was chosen"
        raise RoleBreakError(
            f"{problem}. The analyses are {', '.join(singles)}, in the groups {', '.join(groups)}."
        )
    return [analysis for analysis in ANALYSES if {analysis.name, analysis.group} & set(names)]
