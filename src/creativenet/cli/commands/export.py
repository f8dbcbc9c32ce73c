"""Save a run's model as a decoder: one file that needs neither the run nor its recordings.

examples:
  creativenet export outputs/my_run --out all.decoder
  creativenet export outputs/my_run --out s03.decoder --subject Subject03
  creativenet export outputs/my_run --out fold0.decoder --fold 0
  creativenet export outputs/my_run --out all.decoder engine=slurm trainer.accelerator=gpu
"""

import argparse
from pathlib import Path

from creativenet import shell
from creativenet.cli.options import add_placement


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    add_placement(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DECODER", help="the file to write")
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--subject", metavar="S", help="fit again on this subject's windows (default: on all windows)"
    )
    which.add_argument(
        "--fold", type=int, metavar="K", help="take this fold's model as it is, without a new fit"
    )


def run(arguments: argparse.Namespace) -> None:
    from creativenet.evaluation.run import load_run
    from creativenet.inference.storage import is_container
    from creativenet.outputs import claim

    finished = load_run(arguments.run)
    claim(arguments.out, "a decoder", is_container, quietly=True)  # before minutes of fitting

    from creativenet.inference.export import export_decoder

    options = {name: getattr(arguments, name) for name in ("subject", "fold", "root", "overrides")}
    decoder = export_decoder(finished, **options)
    path = decoder.save(arguments.out)
    print(decoder.card.describe())
    if decoder.card.origin.overrides:
        chosen = " ".join(f"{key}={value}" for key, value in decoder.card.origin.overrides.items())
        print(f"From the search: {chosen}")
    if decoder.outside_code:
        flags = " ".join(f"--trust {shell.quote(name)}" for name in decoder.outside_code)
        print(f"It runs code from outside CreativeNet, and loads only with {flags}")
    if not all(step.runs_live for step in decoder.steps.values()):
        print("Its cleaning cannot run live. For 'creativenet stream', train with preprocess=causal.")
    print(f"Decoder: {path}")
