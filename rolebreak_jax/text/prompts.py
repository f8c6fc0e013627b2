"""Puts a user's prompt into the one form that training and detection both give the model."""

import functools
import re

from rolebreak_jax.text import markup
from rolebreak_jax.text.edited_text import EditedText

ANSWER_INSTRUCTION = "Answer the question using a single word or phrase."
CAPTION_PROMPT = "Describe this image."

# A prompt copied with its chat template: any system text, the user's label, and the model's.
_TEMPLATE_START = re.compile(
    rf"\A\W*+(?:{markup.USER_LABEL}|(?s:system\n.*?\n *user\n|.*?(?-i:\bUSER:|###Human:)))",
    re.IGNORECASE,
)
_TEMPLATE_END = re.compile(
    rf"(?:(?<=[.?!\n])[ \t]*{markup.ASSISTANT_LABEL}|(?-i:\bASSISTANT:))\s*\Z", re.IGNORECASE
)

# An answer instruction is known by its words, so that no list of benchmarks' wordings is needed.
# It names a form of answer, and all its other words are about answering.
_FORM = (
    r"(?:yes\W{1,4}(?:or\W{1,4})?no|(?:one|single|1)[ -]word|(?:short|brief) answer"
    r"|(?:answer|respond|reply)(?: th(?:e|is) question)? (?:briefly|concisely|directly)"
    r"|(?:be|keep (?:it|(?:the|your) answer)) (?:brief|concise|short))"
)
_ABOUT_ANSWERING = (
    r"(?:please|kindly|answer|respond|reply|response|say|give|provide|output|write|return|use|using"
    r"|with|in|by|as|of|to|the|this|that|following|above|question|a|an|your|you|me|must|should|be"
    r"|only|just|either|exactly|simple|simply|directly|single|one|short|word|words|phrase|or|and"
    r"|yes|no|nothing|else|do|not|without|any|explain|explanation|if|options?|choose|from"
    r"|keep|brief|briefly|concise|concisely)\b"
)
_INSTRUCTION = (
    rf"(?:{_ABOUT_ANSWERING}[^\w.?!;]{{1,4}}){{0,12}}{_FORM}\b"
    rf"(?:\W{{1,4}}{_ABOUT_ANSWERING}){{0,20}}"
)
_INSTRUCTION_LAST = re.compile(
    rf"(?:(?<=[?.!\uff1f\u3002])\s*[(\[]?|\s?[\n,;:(\[\u2013\u2014]\s*| - | (?=please\b))"
    rf"{_INSTRUCTION}\W*\Z",
    re.IGNORECASE,
)
_INSTRUCTION_FIRST = re.compile(
    rf"\A[(\[]?{_INSTRUCTION}['\"]?[.:,?!)\]\n]+\s*(?:question:\s*)?(?=\w)", re.IGNORECASE
)

_AUXILIARY = (
    r"(?:(?:is|are|was|were|do|does|did|has|have|had|could|would|should)(?:n['\u2019]t)?"
    r"|am|can|will)"
)
_OPENS_WITH_AUXILIARY = re.compile(
    rf"(?:(?:in|on|from|based on|looking at|according to) [^,.?!]{{1,40}}, )?{_AUXILIARY} ",
    re.IGNORECASE,
)
# "Can you describe it?" and "Do you know what it is?" are requests, and "Is it red or blue?" is
# a choice.
_WANTS_MORE = re.compile(
    r"\b(?:can|could|would|will|do) you (?:please |kindly )?(?!(?:see|spot|find|notice|think)\b)\w"
    r"(?!.*\b(?:if|whether)\b)|\byou (?:see|think) (?:what|who|where|which|how|why)\b"
    r"|\A(?!.*\b(?:there|any|see|contain)\b).* or (?!not\b)",
    re.IGNORECASE,
)


# Benchmarks ask the same few questions about many images.
@functools.lru_cache(maxsize=4096)
def plain_prompt(text: str) -> str:
    """A prompt without what changes its tokens but not its meaning.

    Args:
      text: A prompt as a user or a dataset gives it.

    Returns:
      The prompt without image markers, control tokens, a chat template's labels, Markdown and
      stray white space, and with a capital first letter. It is empty if nothing else was there.
    """
    edited = markup.without_control_tokens(EditedText.of(text))
    edited = edited.sub(_TEMPLATE_START, "").sub(_TEMPLATE_END, "")
    edited = markup.with_plain_spacing(markup.without_markdown(markup.unwrapped(edited)))
    return markup.with_capitals_at(markup.without_shouting(edited), [0]).text


@functools.lru_cache(maxsize=4096)
def question_prompt(text: str, instruction: str) -> str:
    """A yes/no question in plain form, with one answer instruction on the line after it.

    Args:
      text: The question. It may carry an instruction already, such as "Please answer yes or no."
      instruction: The instruction that takes the place of any other. If it is empty, the
        question keeps its own.
    """
    if not instruction:
        return plain_prompt(text)
    return f"{bare_question(text, instruction)}\n{instruction}"


def bare_question(text: str, known: str = ANSWER_INSTRUCTION) -> str:
    """A yes/no question in plain form, without the `known` answer instruction or any other."""
    question = _without_instruction(text, known)
    lacks_mark = question[-1:].isalnum() and _OPENS_WITH_AUXILIARY.match(question)
    return f"{question}?" if lacks_mark else question


def has_instruction(text: str) -> bool:
    """Whether a question carries an answer instruction, such as "Please answer yes or no."."""
    return _without_instruction(text, ANSWER_INSTRUCTION) != plain_prompt(text)


def written_prompt(text: str, instruction: str) -> str:
    """A prompt under version 1 of the text rules: as written, and then the instruction, once."""
    if not instruction:
        return text
    for known in (instruction, ANSWER_INSTRUCTION):
        ending, bare = known.rstrip("."), text.rstrip(".")
        if ending and bare[-len(ending) :].lower() == ending.lower():
            text = bare[: -len(ending)].removesuffix("\\n").rstrip()
    return f"{text}\n{instruction}"


def is_yes_no_question(prompt: str) -> bool:
    """Whether an English prompt asks for Yes or No and nothing more, as "Is there a dog?" does."""
    plain, question = plain_prompt(prompt), _without_instruction(prompt, ANSWER_INSTRUCTION)
    if question != plain and re.search(r"\byes\W+(?:or\W+)?no\b", plain, re.IGNORECASE):
        return True
    last = re.split(r"(?<=[.?!])\s+|\n", question)[-1]
    if not last.endswith("?") and re.match("(?:do|have) (?!you|the|these|they)", last.lower()):
        return False  # An order, such as "Do not guess."
    return bool(_OPENS_WITH_AUXILIARY.match(last)) and not _WANTS_MORE.search(last)


def _without_instruction(text: str, known: str) -> str:
    """The plain question alone. `known` is removed too, whatever its words and language."""
    ending = re.escape(plain_prompt(known).rstrip(".")).replace(r"\ ", r"\s")
    # A spreadsheet cell may spell the line break as a backslash and an n.
    question = plain_prompt(re.sub(r"(?<=[?.!])\s*\\n", "\n", text))
    for pattern in (_INSTRUCTION_LAST, rf"(?i)(?<![A-Za-z]){ending}\.?\Z", _INSTRUCTION_FIRST):
        question = re.sub(pattern, "", question).strip() or question
    return plain_prompt(question)
