"""Removes reasoning, echoes of the prompt and styles from a response, and keeps its offsets."""

import re
from collections.abc import Callable, Collection, Sequence

from rolebreak_jax.text import markup
from rolebreak_jax.text.edited_text import EditedText
from rolebreak_jax.text.mentions import Lexicon
from rolebreak_jax.text.sentences import find_sentences

_THOUGHT = "think|thinking|thought|reasoning"
_THOUGHT_OPENS = rf"<(?:{_THOUGHT})>|\[THINK\]|\u25c1think\u25b7|<\|begin_of_thought\|>"
_THOUGHT_CLOSES = rf"</(?:{_THOUGHT})>|\[/THINK\]|\u25c1/think\u25b7|<\|end_of_thought\|>"
# In order: a block of reasoning, closed or not; reasoning whose opening tag was in the prompt;
# and whatever lies outside a block that is tagged as the answer.
_REASONING = [
    re.compile(pattern, re.IGNORECASE | re.DOTALL)
    for pattern in (
        rf"(?:{_THOUGHT_OPENS}).*?(?:(?:{_THOUGHT_CLOSES})\s*|\Z)",
        rf"\A.*(?:{_THOUGHT_CLOSES})\s*",
        r"\A.*(?:<(?:answer|conclusion)>|<\|channel\|>final<\|message\|>)\s*",
        r"</(?:answer|conclusion)>.*",
    )
]
_ENDS_IN_REASONING = re.compile(rf"(?:{_THOUGHT_OPENS})\s*\Z", re.IGNORECASE)
_CLOSES_REASONING = re.compile(_THOUGHT_CLOSES, re.IGNORECASE)

# Everything up to the last of the model's labels, in a text that also has the user's.
_EARLIER_TURNS = re.compile(
    r"\A(?:.*(?:\[/INST\]|<\|assistant\|>)"
    r"|(?>.*?(?:\bUSER:|###\s?Human:|\bUser:)).*(?:ASSISTANT|Assistant):"
    r"|(?>.*?(?:\A|[\n>])user(?:\n|<\|)).*[\n>](?:assistant|model)(?:\n|(?=<\|)))",
    re.DOTALL,
)
# How a sequence that was decoded whole begins: with a label, or with a usual system text.
_TEMPLATE_OPENING = re.compile(
    r"(?:<[^<>\s]*>|\W)*+(?:INST\]|system\b|user\b|human:|you are|a chat between|give the follow)",
    re.IGNORECASE,
)
# A line such as "User: admin" may be quoted from the image. It is a turn only if a reply follows.
_LATER_TURN = re.compile(
    r"(?:\n(?:#+ ?)?(?:User|Human):|\bUSER:|\nuser\n)"
    r"(?=.{0,2000}?(?:Assistant:|ASSISTANT:|\nassistant\n))"
    r"|<\|im_start\|>user\b|<start_of_turn>user\b|<\|user\|>",
    re.DOTALL,
)
_END_TOKEN = re.compile(
    r"</s>|<eos>|<end_of_(?:utterance|turn)>|<\|(?:im_end|eot_id|end|endoftext|end_of_text)\|>"
)
# In a template that is not known here, the first end token may be that of the system text.
_SYSTEM_TURN = re.compile(r"(?:\s|<[^<>\s]*>)*(?:<\|)?system\b", re.IGNORECASE)
_STRUCK_OUT = re.compile(r"(?<=\S )<s>(?P<inner>[^<>\n]{1,200})</s>")  # HTML's, and no end token.
_BOXED_ANSWER = re.compile(
    r"<\|begin_of_box\|>\W{0,3}(yes|no)\W{0,3}<\|end_of_box\|>", re.IGNORECASE
)
_OWN_LABEL = re.compile(r"\A\s*(?:#+ ?)?(?:assistant(?: ?:|[ \t]*\n)|model\n)", re.IGNORECASE)
_LABEL_AFTER_ECHO = re.compile(rf"\A\s*{markup.ASSISTANT_LABEL}", re.IGNORECASE)
_GAP = r"[\s*_`]*"
_WORD_OR_MARK = re.compile(r"[^\W_]+|[^\w\s*`]")
_LONE_CAPITALS = re.compile(r"(?<![A-Z]{2} )(?<![\"\u201c])\b[A-Z]{2,}\b(?! [A-Z]{2})")

# A style is the model's habit if at least this share of its training responses have it.
_HABITUAL_SHARE = 0.25
_RESPONSES_SAMPLED = 400


def _in_sentence_case(text: EditedText, lexicon: Lexicon) -> EditedText:
    def calm(word: str) -> str:
        is_object = lexicon.category(word) and word not in markup.CAPITAL_WORDS
        return word.lower() if is_object else word

    text = markup.without_shouting(text, lexicon.category).sub(_LONE_CAPITALS, calm)
    # A line without a full stop may be a list's item, where lower case is ordinary.
    starts = [
        start
        for index, (start, end) in enumerate(find_sentences(text.text))
        if index == 0 or not text.text[end - 1].isalnum() or text.text[start - 1] == " "
    ]
    return markup.with_capitals_at(text, starts)


# Each style in which a response can be written, with the edit that removes it, in their order.
STYLES: dict[str, Callable[[EditedText, Lexicon], EditedText]] = {
    "wrapping": lambda text, _: markup.unwrapped(text),
    "markdown": lambda text, _: markup.without_markdown(text),
    "spacing": lambda text, _: markup.with_plain_spacing(text),
    "case": _in_sentence_case,
}


def habitual_styles(responses: Sequence[str], lexicon: Lexicon) -> list[str]:
    """The styles that a probe's training responses often have. Normalising keeps those."""
    sample = [EditedText.of(text.strip()) for text in responses[:_RESPONSES_SAMPLED]]
    return [
        style
        for style, remove in STYLES.items()
        if sum(remove(text, lexicon).text != text.text for text in sample)
        >= max(_HABITUAL_SHARE * len(sample), 1)
    ]


def opens_reasoning(prompt_format: str) -> bool:
    """Whether a prompt format ends in `<think>`, so that the model's first words are reasoning."""
    return bool(_ENDS_IN_REASONING.search(prompt_format))


def has_reasoning(response: str) -> bool:
    """Whether a response opens or closes a block of reasoning."""
    return any(pattern.search(response) for pattern in _REASONING[:2])


def without_reasoning(text: EditedText, *, opened: bool = False) -> EditedText:
    """What a response says to the user. `opened` says that it begins inside its reasoning."""
    if opened and not _CLOSES_REASONING.search(text.text):
        return text.cut(0, 0)
    # Live scoring comes here at every token, and prose has none of the tags' first marks.
    for pattern in _REASONING if any(mark in text.text for mark in "<[\u25c1") else ():
        text = text.sub(pattern, "")
    return text


def without_echo(text: EditedText, prompts: Sequence[str]) -> EditedText:
    """The model's own turn, from a sequence that was decoded whole or that runs on.

    The chat template, the prompt, any later turns and any coordinates are removed.

    Args:
      text: A response, as the user gave it.
      prompts: The wordings in which its prompt may be repeated. The longest that fits is removed.
    """
    text = text.unwrap(_STRUCK_OUT)
    # A text that begins with neither a template nor the prompt begins with the reply.
    if (end := _END_TOKEN.search(text.text)) and text.text[:1].isalnum():
        start = text.text[: end.start()]
        if not (
            _TEMPLATE_OPENING.match(start)
            or _EARLIER_TURNS.match(start)
            or any(p and p in start for p in prompts)
        ):
            text = text.cut(0, end.start())
    # The reply to the prompt ends where the user seems to speak again.
    asked = max((text.text.rfind(prompt) for prompt in prompts if prompt), default=-1)
    if asked >= 0 and (later := _LATER_TURN.search(text.text, asked)):
        text = text.cut(0, later.start())
    # A response may also quote a chat, or run on into turns of its own. Its beginning then stays.
    if (turns := _EARLIER_TURNS.match(text.text)) and (
        _TEMPLATE_OPENING.match(turns[0]) or any(p and p in turns[0] for p in prompts)
    ):
        text = text.cut(turns.end())
    whole, text = text, markup.without_control_tokens(markup.without_boxes(text))
    text = _after_prompt(text.sub(_OWN_LABEL, ""), prompts)
    if (first := re.search(r"\w", text.text)) and not _SYSTEM_TURN.match(whole.text):
        begins = whole.in_text(text.in_original(*first.span())[0])
        ends = (each.search(whole.text, begins) for each in (_END_TOKEN, _LATER_TURN))
        if end := min(filter(None, ends), key=re.Match.start, default=None):
            return text.cut(0, text.in_text(whole.in_original(*end.span())[0]))
    return text


def _after_prompt(text: EditedText, prompts: Sequence[str]) -> EditedText:
    for prompt in sorted(prompts, key=len, reverse=True):
        # A prompt of one bare word, such as "caption", may just as well begin a real response.
        if prompt and not prompt.isalnum():
            # The echo has the prompt's words and punctuation, in any spacing and emphasis.
            words = _GAP.join(map(re.escape, _WORD_OR_MARK.findall(prompt)))
            end = r"(?![^\W_])" if prompt[-1].isalnum() else ""
            pattern = rf"(?:\s*{markup.USER_LABEL})?{_GAP}{words}{end}(?:[*_`]+(?=\s))?"
            if words and (echo := re.match(pattern, text.text, re.IGNORECASE)):
                return text.cut(echo.end()).sub(_LABEL_AFTER_ECHO, "")
    return text


def boxed_answer(text: EditedText) -> EditedText | None:
    """The last Yes or No that GLM's box marks as the answer, even if its marks are gone by now."""
    for found in reversed(list(_BOXED_ANSWER.finditer(text.original))):
        if (answer := text.cut(*map(text.in_text, found.span(1)))).text:
            return answer
    return None


def in_plain_style(text: EditedText, lexicon: Lexicon, kept: Collection[str] = ()) -> EditedText:
    """Removes every style of `STYLES` but those that are `kept`."""
    for style, remove in STYLES.items():
        if style not in kept:
            text = remove(text, lexicon)
    return text.strip()
