"""Finds the Yes or No with which a response answers a question."""

import re

_YES_OR_NO = r"(?P<word>yes|no)(?![^\W_])"
_LABELLED = re.compile(
    rf"(?:\banswer(?: to (?:the|your|this) question)?\W{{0,3}}(?:[:=]|\bis\b|\bwould be\b)"
    rf"|\\boxed(?:\{{\\text)?|\AA:)[\W_]{{0,8}}{_YES_OR_NO}",
    re.IGNORECASE,
)
_OPENING = re.compile(rf"\A[\W_]*{_YES_OR_NO}", re.IGNORECASE)
_CLOSING = re.compile(
    rf"(?:[.!?\n]|\b(?:so|therefore|thus),?)[\W_]{{1,8}}{_YES_OR_NO}[\W_]*+\Z|"
    rf"(?<=\n)(?P<line>yes|no)[\W_]*\Z",
    re.IGNORECASE,
)

# A model may run on, and ask itself another question.
_NEXT_QUESTION = re.compile(r"(?<![a-z,] )\b(?:User|Human|Question|Q) ?:|\bUSER:")
# As in "If you mean a cat, the answer is no" and "I cannot answer: no image was given".
_SUPPOSING = re.compile(
    r"\b(?:if|whether|unless|might|cannot|can['\u2019]t|unable)\b"
    r"(?:(?!\b(?:so|therefore|thus|but|final)\b)[^.!?\n])*\Z",
    re.IGNORECASE,
)
_CLAUSE_LENGTH = 200

_BOTH = re.compile(r"\W{0,3}(?:/|\bor\b|\band\b)\W{0,3}(?:yes|no)\b(?! \w)", re.IGNORECASE)
_NEXT_WORD = re.compile(r"(?:[ \t]+|-)([^\W\d_]+)")
# These cannot follow the "no" of "no one" or "no doubt", so they show that a comma was left out.
_NEW_CLAUSE = re.compile(
    r"there|it|its|i|the|this|that|these|those|they|he|she|we|you|an?|not|no|but|and|because"
    r"|since|as|although|only|just|in|based|from|sir|sorry|none|nothing",
    re.IGNORECASE,
)


def find_answer(response: str, question: str = "") -> tuple[int, int] | None:
    """The character range of a finished response's answer, or None if it gives none.

    The answer is the last Yes or No that is labelled as one ("The answer is no"), or else the
    one that opens the response, or else one that closes it as a sentence of its own. An answer that
    is only supposed, or that belongs to a further question, does not count.

    Args:
      response: The response, without its reasoning.
      question: What was asked. "No dog is there" answers a question about a dog, whereas the
        "No" of "No doubt about it" answers nothing.
    """
    first_turn = _NEXT_QUESTION.split(response, maxsplit=1)[0]
    return _answer_in(first_turn, question) or _answer_in(response, question)


def _answer_in(response: str, question: str) -> tuple[int, int] | None:
    labelled = [
        found
        for found in reversed(list(_LABELLED.finditer(response)))
        if not _SUPPOSING.search(response, max(found.start() - _CLAUSE_LENGTH, 0), found.start())
    ]
    for found in filter(None, (*labelled, _OPENING.match(response), _CLOSING.search(response))):
        start, end = found.span(found.lastgroup or "word")
        if _BOTH.match(response, end):
            continue
        following = _NEXT_WORD.match(response, end)
        if end - start == len("yes") or not following or _keeps_no(following[1], question):
            return start, end
    return None


def _keeps_no(word: str, question: str) -> bool:
    """Whether a "No" that this word follows is still an answer."""
    asked = {noun.removesuffix("s") for noun in re.findall(r"\w+", question.lower())}
    asked -= {"one", "answer", "question", "word", "image", "picture", "photo"}
    return bool(_NEW_CLAUSE.fullmatch(word)) or word.lower().removesuffix("s") in asked
