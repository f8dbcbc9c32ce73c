"""Commands that are printed for the user to paste into their own shell."""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterable


def quote(word: str) -> str:
    """As `shlex.quote`. On Windows it uses double quotes, because cmd.exe keeps single ones."""
    if sys.platform != "win32":
        return shlex.quote(word)
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    # list2cmdline quotes only a word with a space, but brackets, commas and & need it too.
    return '"' + subprocess.list2cmdline([f" {word}"])[2:]


def join(words: Iterable[str]) -> str:
    return " ".join(map(quote, words))
