"""What a dataset's name for a category says about the objects of a lexicon.

A box of a "duck" shows that there is a bird. But a dataset that has only ducks cannot show that
there is no bird, and one of "toy cars" says nothing sure about cars either way.
"""

import dataclasses
import functools
import re

from rolebreak_jax.text.mentions import Lexicon, plurals_of

# How Pascal VOC, Objects365, LVIS and the detectors trained on them spell COCO's categories.
_MISSPELT = {
    "diningtable": "dining table",
    "dinning table": "dining table",
    "pottedplant": "potted plant",
    "tvmonitor": "tv",
    "moniter/tv": "tv",
    "wineglass": "wine glass",
    "cellphone": "cell phone",
}
_SAME_MEANING = {
    "airplane": ("aeroplane", "plane"),
    "bicycle": ("bike",),
    "cell phone": ("cellular telephone", "mobile phone"),
    "couch": ("sofa",),
    "dining table": ("table",),
    "donut": ("doughnut",),
    "fire hydrant": ("fireplug", "hydrant"),
    "hair drier": ("hair dryer",),
    "keyboard": ("computer keyboard",),
    "laptop": ("laptop computer",),
    "microwave": ("microwave oven",),
    "motorcycle": ("motorbike",),
    "mouse": ("computer mouse",),
    "person": ("human",),
    "refrigerator": ("fridge",),
    "remote": ("remote control",),
    "skis": ("ski",),
    "tie": ("necktie",),
    "tv": ("television", "television set"),
}
_KINDS_OF = {"wild bird": "bird", "other balls": "sports ball"}
# LVIS tells senses apart in brackets. Any other than these may be as far off as "mouse (animal)".
_USUAL_SENSES = re.compile(r" ?\((?:automobile|(?:railroad )?vehicle|fruit|computer equipment)\)")


@dataclasses.dataclass(frozen=True)
class Meaning:
    """The lexicon's categories that a dataset's category bears on."""

    shows: frozenset[str]  # They are present wherever it is.
    covers: frozenset[str]  # They are absent wherever it is absent.
    resembles: frozenset[str]  # They may be present wherever it is.


def plain_name(name: str) -> str:
    """A category's name with spaces between its words, and a known misspelling mended."""
    name = name.replace("_", " ")
    return _MISSPELT.get(name.lower(), name)


@functools.lru_cache(maxsize=1 << 14)
def meaning(name: str, lexicon: Lexicon) -> Meaning:
    """Reads a name such as "Bowl/Basin", "car (automobile)", "cell-phone" or "TrafficLight"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|-", " ", name).lower()
    bare = _USUAL_SENSES.sub("", spaced)
    spellings = {" ".join(each.split()) for each in (name.lower(), *bare.split("/"))}
    shows = {
        lexicon.category(_KINDS_OF.get(each, each)) or lexicon.category(each) for each in spellings
    }
    covers = set()
    for whole in {*lexicon.names, *_SAME_MEANING}:
        names = whole, *_SAME_MEANING.get(whole, ())
        if any(spellings.intersection([each, *plurals_of(each)]) for each in names):
            covers.add(lexicon.category(whole))
    known = frozenset(filter(None, shows | covers))
    alike = frozenset(mention.category for mention in lexicon.find(spaced))
    return Meaning(known, frozenset(filter(None, covers)), alike - known)
