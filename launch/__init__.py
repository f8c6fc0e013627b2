"""The commands. Each is a thin absl script that reads flags and calls the library."""
