"""Apply a decoder to a recording. Writes one row for each window, and a timeline picture beside the table.

examples:
  creativenet predict my.decoder new.edf --out new_predictions.csv
  creativenet predict my.decoder new.edf --out new_predictions.csv --at-markers --annotations new_states.txt
"""

import argparse
import sys
from pathlib import Path

from creativenet.cli.options import add_decoder_options, read_changes
from creativenet.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("decoder", type=Path, metavar="DECODER", help="a file from 'creativenet export'")
    parser.add_argument(
        "recording", type=Path, metavar="RECORDING", help="a file in any format that train reads"
    )
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="CSV",
        help="the table to write; the picture gets its name with .png",
    )
    parser.add_argument(
        "--annotations",
        type=Path,
        metavar="FILE",
        help="write runs of one class as MNE annotations, to a .txt or -annot.fif file; where windows "
        "overlap, a moment belongs to the one with the nearest centre",
    )
    cutting = parser.add_argument_group("windows at markers, in place of sliding ones")
    cutting.add_argument(
        "--at-markers",
        action="store_true",
        help="cut at the markers of training, as training did: for event-locked decoders and epoched files",
    )
    cutting.add_argument("--markers", metavar="A,B", help="cut at these markers")
    cutting.add_argument(
        "--events", type=Path, metavar="TABLE", help="take the markers from this events table"
    )
    add_decoder_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from creativenet.outputs import claim, is_prediction_table

    changes = read_changes(arguments.overrides)
    out = claim(arguments.out, "a table of predictions", is_prediction_table, quietly=True)
    if out.suffix.lower() == ".png" or (
        arguments.annotations and arguments.annotations.resolve() == out.resolve()
    ):
        raise UserError(f"--out {out} is also the name of another output. End it in .csv.")

    from creativenet.evaluation.tables import write_table
    from creativenet.inference.card import printable
    from creativenet.inference.decoder import read_decoder
    from creativenet.inference.prediction import OK, Calibration, predict_recording
    from creativenet.inference.timeline import (
        claim_annotations,
        is_timeline,
        write_annotations,
        write_timeline,
    )

    picture = claim(out.with_suffix(".png"), "a timeline", is_timeline, quietly=True)
    decoder = read_decoder(arguments.decoder, arguments.trust)
    if arguments.annotations and decoder.card.target:
        raise UserError(
            f"--annotations names stretches by their class, and {arguments.decoder} predicts a rating. "
            "Leave it out: the table holds each window's value."
        )
    notes = arguments.annotations and claim_annotations(arguments.annotations, decoder.classes)
    print(decoder.card.describe(), file=sys.stderr)
    result = predict_recording(
        decoder,
        arguments.recording,
        decoder.read_settings(changes),
        Calibration(arguments.subject, arguments.calibrate, arguments.calibration),
        step_s=arguments.step,
        markers=[name.strip() for name in arguments.markers.split(",")]
        if arguments.markers
        else arguments.at_markers,
        events=arguments.events,
        smooth_s=arguments.smooth,
    )
    table = result.table
    write_table(table, claim(out, "a table of predictions", is_prediction_table))
    write_timeline(result, decoder.card, picture)
    shares = [f"{name} {(table['predicted'] == name).mean():.0%}" for name in decoder.classes]
    if decoder.card.target:
        mean, low, high = table["predicted"].agg(["mean", "min", "max"])
        shares = [f"{decoder.classes[0]} {mean:.4g} on average, from {low:.4g} to {high:.4g}"]
    shares *= (table["status"] == OK).any().item()
    left_out = (
        f"{share:.0%} without a prediction ({name})"
        for name, share in table["status"].value_counts(True).items()
        if name != OK
    )
    print(printable(f"{len(table)} windows: {', '.join([*shares, *left_out])}."))
    print(f"Predictions: {out}\nTimeline: {picture}")
    if notes:
        write_annotations(table, notes, result.warning_codes)
        print(f"Annotations: {notes}")
