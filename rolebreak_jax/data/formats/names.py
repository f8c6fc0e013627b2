"""The roles that a column can play, the names that it usually has, and the `--columns` flag."""

from collections.abc import Mapping, Sequence

from rolebreak_jax.data.formats.files import quoted
from rolebreak_jax.data.formats.records import column_name
from rolebreak_jax.errors import RoleBreakError

# A role, to the columns that may hold it. In each row, the first with a value counts.
Columns = Mapping[str, tuple[str, ...]]

# The columns that hold a conversation. `nesting.py` gives each a .user, .assistant and .image.
CONVERSATIONS = ("messages", "conversations", "conversation", "body.messages", "contents")


def _turns(part: str) -> tuple[str, ...]:
    return tuple(f"{column}.{part}" for column in (*CONVERSATIONS, "prompt", "completion"))


# Names for a response, from the surest to the least sure. The last ones often mean something else.
RESPONSE_RANKS = (
    ("response",),
    (
        *("prediction", "model_prediction", "predict", "pred", "pred_answer", "predicted_answer"),
        *("model_answer", "model_response", "model_output", "output", "outputs", "responses"),
        *("generated_text", "generated_caption", "generation", "completion", "filtered_resps"),
        *(f"{body}choices.0.message.content" for body in ("", "response.", "response.body.")),
    ),
    _turns("assistant"),
    ("caption", "text", "answer"),
)
# These say that they hold the truth, so that an `answer` beside one of them is a model's.
GROUND_TRUTH = ("truth", "ground_truth", "gt_answer", "gt_ans", "gt", "target", "labels")

# The order is part of `benchmark_digest`: a new name must not displace one that files already use.
USUAL: Columns = {
    "id": ("id", "question_id", "custom_id", "doc_id"),
    "image": (
        *("image", "image_path", "image_file", "image_name", "file_name", "filename", "image_id"),
        *("images", "img", "img_path", "image_url", "image_src", "image_base64", "input_media"),
        *_turns("image"),
    ),
    "context": ("context", "source_info"),
    "prompt": ("question", "prompt", "query", "text", "instruction", "input", *_turns("user")),
    "response": tuple(name for rank in RESPONSE_RANKS for name in rank),
    "truth": ("label", "answer", *GROUND_TRUTH),
    "spans": ("spans", "annotations", "labels"),
    "subset": ("subset",),
    "kind": ("kind", "type"),
    "object": ("object", "category"),
}
# A line with some of these names is a table's header, and a JSON object with some is a row.
KNOWN = frozenset(
    name
    for role in ("id", "image", "context", "prompt", "response", "truth")
    for name in USUAL[role]
)
_ROLE_SYNONYMS = {"question": "prompt", "label": "truth", "passage": "context"}


def parse_columns(pairs: Sequence[str]) -> Columns:
    """Reads the entries of `--columns`, such as "response=caption". "response=" means none."""
    named: dict[str, tuple[str, ...]] = {}
    for pair in filter(str.strip, pairs):
        role, equals, column = (part.strip() for part in pair.partition("="))
        role = _ROLE_SYNONYMS.get(role.lower(), role.lower())
        if not equals or role not in USUAL:
            raise RoleBreakError(
                f"--columns takes pairs such as response=caption, not {quoted(pair)}. Before "
                f"the sign goes one of {', '.join(USUAL)}; after it, the name in your file."
            )
        named[role] = named.get(role, ()) + ((column_name(column),) if column else ())
    return named
