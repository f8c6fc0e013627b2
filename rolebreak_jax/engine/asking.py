"""Asks a model yes/no questions about images, and reads how sure it is without any decoding."""

from collections.abc import Mapping, Sequence

from scipy.special import expit

from rolebreak_jax.engine import turns
from rolebreak_jax.engine.teacher_forcing import pack, teacher_force
from rolebreak_jax.models.conversation import Conversation, PreparedImage
from rolebreak_jax.models.model import Model


def chances_of_yes(
    model: Model, questions: Mapping[PreparedImage, Sequence[str]], batch_size: int | None = None
) -> dict[PreparedImage, dict[str, float]]:
    """For each image and question, the probability of Yes, given that the answer is Yes or No."""
    family, answered = model.family, {}
    for image, asked in questions.items():
        for question in dict.fromkeys(asked):
            turn = turns.ask(family, Conversation.about(image, question))
            both = [turns.with_response(family, turn, answer) for answer in ("Yes", "No")]
            answered[image, question] = both
    packs = pack(family, [turn for both in answered.values() for turn in both])
    logprobs = {
        turn: float(trace.logprobs.sum())
        for turn, trace in teacher_force(model, packs, batch_size=batch_size)
    }
    chances: dict[PreparedImage, dict[str, float]] = {image: {} for image in questions}
    for (image, question), (yes, no) in answered.items():
        chances[image][question] = float(expit(logprobs[yes] - logprobs[no]))
    return chances
