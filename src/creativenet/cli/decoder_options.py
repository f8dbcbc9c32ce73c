"""The options that predict and stream share."""

import argparse
from pathlib import Path
from typing import Any

from creativenet.errors import UserError


def add_decoder_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="data.read.KEY=VALUE", help="how to read the signal")
    parser.add_argument("--step", type=float, metavar="SECONDS", help="between windows (default: as trained)")
    parser.add_argument("--smooth", type=float, metavar="SECONDS", help="time constant of a moving average")
    parser.add_argument(
        "--trust", action="append", default=[], metavar="NAME", help="let the decoder run this class of yours"
    )
    aligning = parser.add_argument_group("for a decoder trained with align=calibration or transductive")
    aligning.add_argument("--calibrate", type=float, metavar="SECONDS", help="align on the opening stretch")
    aligning.add_argument("--calibration", type=Path, metavar="RECORDING", help="align on this recording")
    aligning.add_argument("--subject", metavar="S", help="use this subject's stored alignment")


def read_changes(words: list[str]) -> dict[str, Any]:
    """`data.read.KEY=VALUE` words, as KEY -> value."""
    from creativenet.config.overrides import Override

    changes = {}
    for word in words:
        if "=" not in word:
            raise UserError(f"'{word}' is one argument too many. Give one decoder and one signal at a time.")
        override = Override.parse(word)
        if not override.key.startswith("data.read."):
            raise UserError(
                f"{override.key} was fixed in training. Only data.read keys can be set here; for the time "
                "between windows, use --step."
            )
        changes[override.key.removeprefix("data.read.")] = override.value()
    return changes
