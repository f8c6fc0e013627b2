import importlib.util
import json

import pytest
import skimage.data
from PIL import Image
from safetensors.numpy import load_file, save_file

from rolebreak_jax.errors import RoleBreakError
from rolebreak_jax.interop.labelling import DETECTOR
from rolebreak_jax.interop.object_detector import ObjectDetector
from rolebreak_jax.text.mentions import Lexicon

pytestmark = pytest.mark.slow


def test_detr_finds_what_well_known_photographs_show(hub):
    """With one backbone tensor in the wrong place, it would find nothing."""
    detector = ObjectDetector(DETECTOR)
    assert set(detector.categories.values()) == Lexicon().names

    def sure(photograph):
        found = detector(Image.fromarray(photograph))
        return {detector.categories[f.category_id]: f.box for f in found if f.score > 0.9}

    assert "person" in sure(skimage.data.astronaut())
    coffee = sure(skimage.data.coffee())
    assert "person" not in coffee
    x, y, width, height = coffee["cup"]
    assert [x, y, x + width, y + height] == pytest.approx([170, 18, 412, 305], abs=20)


@pytest.fixture
def small(tmp_path):
    """A random detector of another architecture than DETR's."""
    import transformers

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.YolosConfig(
        **sizes, intermediate_size=16, num_detection_tokens=3, id2label={0: "dog", 1: "cat"}
    )
    transformers.YolosForObjectDetection(config).save_pretrained(tmp_path)
    size = {"shortest_edge": 32, "longest_edge": 512}
    transformers.YolosImageProcessorPil(size=size).save_pretrained(tmp_path)
    return tmp_path


@pytest.mark.parametrize("size", [(40, 30), (1, 1), (3, 3), (2000, 2)])
def test_boxes_lie_inside_an_image_of_any_shape(small, size):
    found = ObjectDetector(str(small))(Image.new("RGB", size, "red"))
    assert len(found) == 3
    for _, _, (x, y, width, height) in found:
        assert 0 <= x <= x + width <= size[0] + 0.1 and 0 <= y <= y + height <= size[1] + 0.1


def test_a_faulty_checkpoint_is_refused(small):
    whole = ObjectDetector(str(small)).fingerprint
    tensors = load_file(small / "model.safetensors")
    del tensors["class_labels_classifier.layers.2.weight"]
    save_file(tensors, small / "model.safetensors", {"format": "pt"})
    detector = ObjectDetector(str(small))
    assert detector.fingerprint != whole
    with pytest.raises(RoleBreakError, match="lacks the tensors class_labels_classifier"):
        detector(Image.new("RGB", (32, 32)))
    (small / "config.json").write_text(json.dumps({"architectures": ["GPT2LMHeadModel"]}))
    with pytest.raises(RoleBreakError, match="is not an object detector"):
        ObjectDetector(str(small))


def test_without_torch_the_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RoleBreakError, match="`torch` extra"):
        ObjectDetector(DETECTOR)
