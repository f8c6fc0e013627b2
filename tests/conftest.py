import functools
import gc
import importlib.metadata
import json
import os
import shutil
import sys
import types
from pathlib import Path

import pytest

# Only tests that take the `hub` fixture reach the hub. They share the user's own cache of it.
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ.setdefault(
    "HF_HOME", str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "huggingface")
)
os.environ["HF_DATASETS_OFFLINE"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
# On a busy machine, torch's threads spin while they wait for each other.
os.environ["OMP_NUM_THREADS"] = "1"
# Most tests spend their time compiling, and these flags halve it. XLA aborts on a flag that it does
# not know, so they are given only to the release that is known to have them. `.ci/run` also runs
# the product without them.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", _FLAGS)

pytest_plugins = ["tests.quick"]

SHARED = Path(__file__).resolve().parents[2] / "shared"
_SMALL_MODELS = ("models", "doctor", "engine", "extraction", "builtin_model", "test_convert.py")
_REAL_WEIGHTS = ("test_hub.py", "test_text_only_pope.py")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    """Commands run by the tests share compiled programs, but not with the user's own."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _quick_compiling(request):
    """The small models' tests spend their time compiling, and run for an instant."""
    import jax

    quick = not set(request.path.relative_to(Path(__file__).parent).parts).isdisjoint(_SMALL_MODELS)
    quick &= request.path.name not in _REAL_WEIGHTS
    jax.config.update("jax_disable_most_optimizations", quick)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quick)


@pytest.fixture(autouse=True)
def _forget_compiled_programs_in_time():
    """Every compiled program maps memory, and the compiler crashes at Linux's limit of 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        import jax

        from rolebreak_jax import parallel

        parallel._mapped.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared():
    """Real benchmark files and checkpoint metadata, which are not ours to redistribute."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the third-party files in ../shared")
    return SHARED


@pytest.fixture(scope="module")
def hub():
    """Lets a module's tests download from the real hub, and skips them where it is out of reach."""
    import huggingface_hub

    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("HF_HUB_OFFLINE")
        patch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", False)
        try:
            huggingface_hub.model_info("distilbert/distilgpt2", timeout=30)
        except Exception as error:
            pytest.skip(f"the Hugging Face hub cannot be reached: {type(error).__name__}")
        yield


@pytest.fixture(scope="session")
def checkpoint(tmp_path_factory):
    """A family's name -> the folder of a small random checkpoint. Copy it before changing it."""
    from tests.models.checkpoints import write_checkpoint

    return functools.cache(lambda family: write_checkpoint(tmp_path_factory.mktemp(family), family))


@pytest.fixture(scope="session")
def model(checkpoint):
    """A family's name -> that checkpoint, loaded."""
    from rolebreak_jax import load_model

    return functools.cache(lambda family: load_model(checkpoint(family)))


@pytest.fixture
def command(capsys, monkeypatch):
    """Runs `rolebreak` in this process, and gives its status, output and errors."""
    import transformers  # noqa: F401  `detect` would otherwise hide torch from it, for good.
    from absl import app, flags  # noqa: F401  The flags of `app` must be defined first.

    from rolebreak_jax.launch import settings
    from rolebreak_jax.launch.main import main

    defined, define = [], settings.flag
    monkeypatch.setattr(settings, "flag", lambda *a: (defined.append(a[0]), define(*a)))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["rolebreak", *map(str, arguments)])
        capsys.readouterr()
        status = 0
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
        finally:
            while defined:
                delattr(flags.FLAGS, defined.pop())
            flags.FLAGS.unparse_flags()
        out, errors = capsys.readouterr()
        return (1, out, errors + status) if isinstance(status, str) else (status, out, errors)

    return run


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    """The demo's model, some scenes, and workdirs with a probe for answers and for mentions."""
    from rolebreak_jax import demo, load_model
    from rolebreak_jax.demo.datasets import write_datasets
    from rolebreak_jax.experiments.train import train
    from tests.extraction.samples import extract

    root, folder = tmp_path_factory.mktemp("scenes"), Path(demo.__file__).parent / "model"
    files = write_datasets(root / "data", questions=32, captions=192)
    for benchmark in ("pope", "coco"):
        annotations = tuple(files.annotations[benchmark])
        inputs = {"benchmark": benchmark, "annotations": annotations, "images": files.images}
        extract(**inputs, model=folder, workdir=root / benchmark, max_new_tokens=80)
        train(root / benchmark)
    return types.SimpleNamespace(root=root, files=files, folder=folder, model=load_model(folder))


@pytest.fixture(scope="session")
def cases():
    """The folder of small made-up files in the shapes that users' other tools write."""
    return Path(__file__).parent / "cases"


@pytest.fixture(scope="session")
def case_images(scenes, tmp_path_factory):
    """A folder with the first two scenes, under the names that the cases give them."""
    folder = tmp_path_factory.mktemp("case_images")
    for number, name in enumerate(("a.png", "b.png"), 1):
        scene = Path(scenes.files.images) / f"scene_{number:012d}.png"
        shutil.copy(scene, folder / name)
        shutil.copy(scene, folder / f"COCO_val2014_{number:012d}.jpg")
    return folder


@pytest.fixture
def detect_case(command, scenes, cases, case_images):
    """Runs `detect --input` on a case with the "coco" or "pope" probe: status, lines, errors."""

    def run(name, probe, *flags):
        model = f"--model={scenes.folder}", f"--probe={scenes.root / probe / 'probe'}"
        files = f"--input={cases / name}", f"--images={case_images}"
        status, out, errors = command("detect", *model, *files, *flags)
        return status, [json.loads(line) for line in out.splitlines()], errors

    return run


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs the playwright package")
    if not (path := shutil.which(os.environ.get("CHROMIUM", "chromium"))):
        pytest.skip("needs chromium on PATH, or its path in CHROMIUM")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=["--disable-gpu", "--disable-quic"]
        )
