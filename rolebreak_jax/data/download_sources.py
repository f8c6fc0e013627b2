"""Where each benchmark's files are published, with their hashes and licences."""

import dataclasses
import os
import shlex
from collections.abc import Mapping, Sequence

from rolebreak_jax import storage

OUTPUT = "data"  # Where the configs look.
SAMPLE_SEED = 42
COCO = "http://images.cocodataset.org"  # COCO documents only this plain HTTP address.
COCO_IMAGES = "coco/val2014"

_GITHUB = "https://raw.githubusercontent.com"
_POPE = f"{_GITHUB}/RUCAIBox/POPE/3df3ba1b110ecce25696989577fad583b67d4239/output/coco"
_AMBER = f"{_GITHUB}/junyangwang0410/AMBER/534babf6bbfcce2e735c26289dedfb21cef3c939/data"
_MHALDETECT = f"{_GITHUB}/hendryx-scale/mhal-detect/6ef75f547c81a65dbb4883624a4bc34321c43b9c"
_PHOTOGRAPHS = (
    "Each COCO photograph keeps its own Flickr licence, and some forbid commercial use. "
    "Downloading accepts COCO's terms: https://cocodataset.org/#termsofuse"
)


@dataclasses.dataclass(frozen=True)
class File:
    """A published file."""

    path: str  # Within the output folder.
    url: str
    sha256: str
    # For a zip archive: the hash of each member to unpack beside it, by the member's name.
    members: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def contents(self) -> dict[str, str]:
        """The hash of each file that the commands read, by its path within the output folder."""
        folder = self.path.rpartition("/")[0]
        unpacked = {f"{folder}/{name}": sha256 for name, sha256 in self.members.items()}
        return unpacked or {self.path: self.sha256}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Source:
    """What `rolebreak download` fetches under one name."""

    benchmark: str
    files: tuple[File, ...]
    licences: tuple[str, ...]
    images: str = COCO_IMAGES  # Their folder, within the output folder.
    images_page: str = ""  # Where to get images that a program cannot fetch.
    num_images: int | None = None  # The size of the sample, if the benchmark draws one.

    @property
    def annotations(self) -> list[str]:
        return [path for file in self.files for path in file.contents()]


_POPE_HASHES = {
    "coco_pope_random.json": "ac25245170b975a5bdf9080b23fd431dfe6be458bc038259c1f4f09a6bef7994",
    "coco_pope_popular.json": "72c1a8ad45d0c13514f5f22598261df41d3b533854d29682e924db50ed8aa753",
    "coco_pope_adversarial.json": (
        "420b3407db1fa9f1187a805dca41cb7b97fd91504e6c2179706188c107fb8ef8"
    ),
}
_AMBER_HASHES = {
    "query/query_all.json": "127680ae61f7d4a92d2f7f07a8deaec07f0689b194d2c7c0f41ead7bd2c5bcf5",
    "annotations.json": "db22a436c4836fbb295e60b4e80d519573077579fb7032f01b193c1bd022b797",
}
_MHALDETECT_FILE = File(
    "mhaldetect/val_raw.json",
    f"{_MHALDETECT}/val_raw.json",
    "2cbc7942f2ceafb0312f4f41b79390fe600605ffda9a9591fd2346213d0389af",
)
_COCO_ARCHIVE = File(
    "coco/annotations_trainval2014.zip",
    f"{COCO}/annotations/annotations_trainval2014.zip",
    "031296bbc80c45a1d1f76bf9a90ead27e94e99ec629208449507a4917a3bf009",
    {
        "annotations/instances_val2014.json": (
            "e1b4d1bc54906827b1a029981b1c77f2088bd4462569b7615db7929070c3ab47"
        ),
        "annotations/captions_val2014.json": (
            "7da4cc45cb76ee1642d163e846e1e0a33feffac2e841c9c426d585ea499165a4"
        ),
    },
)
_COCO = Source(
    benchmark="coco",
    files=(_COCO_ARCHIVE,),
    licences=("COCO's annotations are by the COCO Consortium, under CC BY 4.0.", _PHOTOGRAPHS),
    num_images=2000,
)

SOURCES = {
    "pope": Source(
        benchmark="pope",
        files=tuple(File(f"pope/{n}", f"{_POPE}/{n}", sha) for n, sha in _POPE_HASHES.items()),
        licences=("POPE's questions are by Li et al., under the MIT licence.", _PHOTOGRAPHS),
    ),
    "amber": Source(
        benchmark="amber",
        files=tuple(File(f"amber/{n}", f"{_AMBER}/{n}", sha) for n, sha in _AMBER_HASHES.items()),
        licences=("AMBER's annotations are by Alibaba's X-PLUG team, under Apache-2.0.",),
        images="amber/image",
        images_page="https://drive.google.com/file/d/1MaCHgtupcZUjf007anNl4_MV0o4DjXvl/view",
    ),
    "mhaldetect": Source(
        benchmark="mhaldetect",
        files=(_MHALDETECT_FILE,),
        licences=(
            "M-HalDetect's annotations are by Scale AI, under CC BY-NC 4.0: no commercial use.",
            _PHOTOGRAPHS,
        ),
    ),
    "coco": _COCO,
    "coco500": dataclasses.replace(_COCO, num_images=500),
    "builtin_pope": dataclasses.replace(_COCO, benchmark="pope", num_images=500),
}


def download_advice(
    benchmark: str,
    annotations: Sequence[str],
    images: str | None,
    *,
    num_images: int,
    sample_seed: int,
    limit: int | None,
) -> tuple[str, str]:
    """Sentences that name the command which fetches these annotations, and these images.

    Either is "" if the command would not put its files at those paths.
    """
    if any(map(storage.is_remote, annotations)):
        return "", ""
    paths = sorted(os.path.normpath(path).replace(os.sep, "/") for path in annotations)
    # Of two names for the same files, the one with this size of sample needs no flag.
    for name, source in sorted(SOURCES.items(), key=lambda item: item[1].num_images != num_images):
        own = sorted(source.annotations)
        prefix = paths[0].removesuffix(own[0]) if paths else ""
        is_folder = prefix.endswith("/") or not prefix
        if source.benchmark != benchmark or not is_folder or paths != [prefix + p for p in own]:
            continue
        flags: dict[str, tuple[object, object]]  # Each flag's value, and its usual one.
        flags = {"output": (os.path.normpath(prefix), OUTPUT), "limit": (limit, None)}
        if source.num_images:
            flags["num_images"] = num_images, source.num_images
            flags["sample_seed"] = sample_seed, SAMPLE_SEED
        changed = [f"--{flag}={value}" for flag, (value, usual) in flags.items() if value != usual]
        advice = f"Run `{shlex.join(['rolebreak', 'download', name, *changed])}`."
        has_images = os.path.normpath(images or "") == os.path.normpath(prefix + source.images)
        return advice, advice if has_images else ""
    return "", ""
