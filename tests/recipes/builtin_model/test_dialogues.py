import random

import numpy as np

import rolebreak_jax as rb
from rolebreak_jax.data.benchmarks.coco import Box, Photograph
from rolebreak_jax.recipes.builtin_model.data import Teacher
from rolebreak_jax.recipes.builtin_model.object_head import cell_labels

CAPTIONS = ("a man  walks a dog past a bench", "A man and a woman with a dog.")
BOXES = (
    Box("dog", 0.55, 0.55, 0.2, 0.2),
    Box("skis", 0, 0, 0.1, 0.1),
    Box("umbrella", 0, 0.5, 1, 0.5),
    Box("person", 0, 0, 0.5, 1),
)
PARK = Photograph("1", "1.jpg", BOXES, CAPTIONS)
OTHER = Photograph("2", "2.jpg", (Box("bench", 0, 0, 1, 1), Box("cat", 0, 0, 0.5, 0.5)), ())


def dialogues(photograph):
    teacher, rng = Teacher([PARK, OTHER]), random.Random(0)
    return [dialogue for _ in range(100) for dialogue in teacher.dialogues(photograph, rng)]


def test_a_description_adds_the_other_objects_by_size_and_names_none_twice():
    descriptions = {d.response for d in dialogues(PARK) if d.prompt == "Describe this image."}
    assert descriptions == {"A man walks a dog past a bench. I can also see an umbrella and skis."}
    lists = {d.response for d in dialogues(OTHER) if not d.prompt.startswith("Is there")}
    assert lists == {"I can see a bench and a cat."}


def test_an_unlisted_object_is_left_out_of_lists():
    first = next(Teacher([OTHER]).dialogues(OTHER, random.Random(0), {"bench"}))
    assert first.response == "I can see a cat."


def test_every_answer_is_true_and_half_are_yes():
    answers = [d for d in dialogues(PARK) if d.prompt.startswith("Is there")]
    asked = {"Yes": set(), "No": set()}
    for dialogue in answers:
        asked[dialogue.response].add(rb.find_mentions(dialogue.prompt)[0].category)
    # The bench has no box, but a caption names it.
    assert asked == {"Yes": {"dog", "skis", "umbrella", "person"}, "No": {"cat"}}
    assert 0.45 < np.mean([dialogue.response == "Yes" for dialogue in answers]) < 0.55


def test_a_box_labels_the_whole_image_and_the_cells_that_it_covers():
    labels = cell_labels(PARK, ["cat", "dog", "person", "skis", "umbrella"], 2)
    expected = [[0, 0, 0, 0, 0], [1, 0, 0, 0, 1], [1, 1, 0, 1, 0], [1, 1, 0, 0, 0], [1, 0, 0, 1, 1]]
    np.testing.assert_array_equal(labels.T, expected)
