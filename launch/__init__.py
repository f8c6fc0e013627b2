"""One thin absl script a command."""
