"""The sizes past which an input is refused. docs/reference/inputs.md states them for users."""

MAX_FILE_BYTES = 2 * 1024**3
MAX_NESTING = 64  # Levels of JSON.
MAX_COLUMNS = 2_000
MAX_TEXT_CHARS = 1_000_000
MAX_PIXELS = 150_000_000  # As an image is stored, and also after any resizing or padding.
MAX_ASPECT = 1_000  # How many times its short side an image's long side may be.
