"""Text and file names under a locale that is not UTF-8, as in bare containers and cluster jobs.

There, Python turns each byte outside ASCII in an argument or a file's name into a stand-in
character, and cannot open a name that has the real character. Those bytes are nearly always UTF-8.
"""

import os


def from_system(text: str) -> str:
    """An argument or a file's name, with the characters that were meant."""
    try:
        return text.encode("utf-8", "surrogateescape").decode("utf-8")
    except UnicodeError:
        return text


def to_system(name: str) -> str:
    """A file's name, from inside a file, as the operating system's calls need it."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode("utf-8", "surrogateescape"))
    return name
