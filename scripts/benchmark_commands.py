"""Time whole commands beside an earlier commit or a plain script, and fail unless the results agree.

    python scripts/benchmark_commands.py DATA COMMIT [JOB...] [SIZE=VALUE...]
    python scripts/benchmark_commands.py DATA e188c07 search trials=20

DATA holds the public studies, such as eegmat/. COMMIT is taken with `git archive`. Each side has its own
cache, and its bytecode is compiled first. Times are wall times, so run it on an idle machine.
The jobs are in scripts/commands/.
"""

import argparse
import importlib
import inspect
import pkgutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import commands
from commands import Bench, sizes_in_words

Job = Callable[..., None]


def all_jobs() -> dict[str, Job]:
    modules = [importlib.import_module(f"commands.{m.name}") for m in pkgutil.iter_modules(commands.__path__)]
    return {job.__name__: job for module in modules for job in module.JOBS}


def default_sizes(job: Job) -> dict[str, object]:
    return {name: one.default for name, one in list(inspect.signature(job).parameters.items())[1:]}


def main() -> None:
    jobs = all_jobs()
    listing = "\n".join(f"  {name}: {sizes_in_words(default_sizes(job))}" for name, job in jobs.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"jobs and their sizes:\n{listing}",
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("commit", metavar="COMMIT")
    parser.add_argument("choices", nargs="*", metavar="JOB or SIZE=VALUE", help="default: every job")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder for the runs and caches")
    arguments = parser.parse_args()
    given = dict(choice.split("=", 1) for choice in arguments.choices if "=" in choice)
    names = [choice for choice in arguments.choices if "=" not in choice] or list(jobs)
    if unknown := [name for name in names if name not in jobs]:
        parser.error(f"no job is called {unknown[0]}. Choose from {', '.join(jobs)}.")
    if unknown := [size for size in given if all(size not in default_sizes(jobs[name]) for name in names)]:
        parser.error(f"no chosen job has the size {unknown[0]}. --help lists the sizes.")
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.keep:
            arguments.keep.mkdir(parents=True)
        bench = Bench(arguments.data.resolve(), arguments.commit, Path(arguments.keep or scratch).resolve())
        for name in names:
            defaults = default_sizes(jobs[name])
            sizes = {size: type(value)(given.get(size, value)) for size, value in defaults.items()}
            print(f"{name} {sizes_in_words(sizes)}", flush=True)
            jobs[name](bench, **sizes)


if __name__ == "__main__":
    main()
