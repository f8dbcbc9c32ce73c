"""A comparison of runs as files: compare.json, report.html, the ranking, and the table with its figure."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import matplotlib.figure
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.evaluation.comparison import compare, deciding_p, fewest_subjects
from creativenet.evaluation.listing import runs_in
from creativenet.evaluation.meta_analysis import meta_analysis
from creativenet.evaluation.metrics import ALL_TITLES, LOWER_IS_BETTER
from creativenet.evaluation.run import Run, load_run
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.verdict import counted, number, p_equals, p_value, span
from creativenet.files import read_json, write_json, write_text
from creativenet.report import meta_analysis as across
from creativenet.report import table
from creativenet.report.groupings import compare_groupings, comparison_section
from creativenet.report.page import Figure, Item, Section, Table, write_page
from creativenet.report.scores import group_row

log = logging.getLogger(__name__)

Result = Mapping[str, Any]


@dataclass(frozen=True)
class Comparison:
    """`result` is the content of compare.json, and `table` of table.csv. `ranking` and `pairs` hold text."""

    result: dict[str, Any]
    verdict: str
    table: pd.DataFrame
    ranking: pd.DataFrame
    pairs: pd.DataFrame
    caveats: list[Caveat]


def compare_runs(paths: Sequence[Path | str], out: Path | str, **options: Any) -> Comparison:
    """A path may also be a folder of runs, as a multirun leaves. `options` are those of `compare`."""
    out = Path(out).expanduser()
    _check_out(out)
    runs = _load(paths)
    result = compare(runs, **options)
    metric, rows = result["metric"], result["table"]
    result["across_studies"] = analysis = (
        None if options.get("pair_by_subject") else meta_analysis(runs, metric)
    )
    if analysis:
        result["warnings"] += [asdict(caveat) for caveat in across.caveats(analysis)]
    one_seed = all(row["n_seeds"] == 1 for row in rows)
    names = {one["path"]: one["name"] for one in result["ranking"]}
    by_name = {names[str(run.path)]: run for run in runs}
    if groupings := compare_groupings(by_name, result["two_way"] if one_seed else None, out):
        result["groupings"] = groupings
    write_json(out / "compare.json", result)
    if analysis:
        write_table(across.spreadsheet(analysis), out / "studies.csv", byte_order_mark=True)
    write_table(_spreadsheet(result), out / "compare.csv", byte_order_mark=True)
    ranking, caption = _ranking(result), f"{_origin(result)}{ALL_TITLES[metric]}, mean over subjects."
    alignment = "".join("l" if name in ("Run", "Audit", "Warnings") else "r" for name in ranking)
    write_text(out / "compare.tex", table.latex_table(ranking, alignment, caption))
    grid = table.Grid(rows, metric)
    chart, verdict = table.write_files(grid, out), _verdict(result)
    title = f"Comparison of {counted(len(runs), 'run')}" + " (simulated)" * result["simulated"]
    data = ", ".join(dict.fromkeys(row["test"]["data"] for row in rows))
    caveats = [Caveat(**caveat) for caveat in result["warnings"]]
    write_page(out / "report.html", title, verdict, caveats, _sections(result, chart), subtitle=data)
    return Comparison(
        result, verdict, table.spreadsheet(grid), ranking, _pairs(result["pairs"], metric), caveats
    )


def _check_out(out: Path) -> None:
    if out.is_file():
        raise UserError(f"--out {out} is a file. Give a folder.")
    earlier = {}
    with suppress(OSError, ValueError):
        earlier = read_json(out / "compare.json")
    usual = ("report.html", "compare.csv", "compare.tex", "studies.csv", "groupings.csv")
    for name in ("metrics.json", *usual * (not earlier), *table.FILES * ("table" not in earlier)):
        if (out / name).exists():
            raise UserError(
                f"{out} holds a {name} that no comparison wrote, and which would be overwritten. Move it, or "
                "compare into another folder with --out."
            )


def _load(paths: Sequence[Path | str]) -> list[Run]:
    folders: dict[Path, Path] = {}
    for path in (Path(path).expanduser() for path in paths):
        inside = [] if (path / "config.yaml").is_file() else runs_in(path)
        finished = [folder for folder in inside if (folder / "metrics.json").is_file()]
        if finished and (left := [folder.name for folder in inside if folder not in finished]):
            log.warning("Unfinished, and so left out of the comparison: %s.", ", ".join(left))
        for folder in finished or inside or [path]:
            folders.setdefault(folder.resolve(), folder)
    if not folders:
        raise UserError("There is no run to compare. Give the folders of finished runs.")
    return [load_run(folder) for folder in folders.values()]


def _verdict(result: Result) -> str:
    metric, panels = result["metric"], dict[str, list[Result]]()
    if analysis := result.get("across_studies"):
        doubts = [
            f" On {study}, its score cannot be trusted: {_doubts(own)}."
            for study, own in analysis["methods"][0]["studies"].items()
            if _doubts(own)
        ]
        return _origin(result) + across.verdict(analysis, metric) + "".join(doubts)
    for row in sorted(
        result["table"], key=lambda row: row["mean"] * (1 if metric in LOWER_IS_BETTER else -1)
    ):
        panels.setdefault(row["panel"], []).append(row)
    ranked = [panels[name] for name in dict.fromkeys(row["panel"] for row in result["table"])]
    bests = [_best(rows, metric, several=len(ranked) > 1) for rows in ranked]
    families = [_tests(rows, result["pairs"]) for rows in ranked]
    tested = [(needed, max(pair["n_subjects"] for pair in own)) for own, needed in families if own]
    if tested and all(most < needed for needed, most in tested):
        needed, most = min(tested)
        lines = [
            *bests,
            f"No difference can be significant: it takes {needed} subjects here, and the runs share {most}.",
        ]
    else:
        lines = [f"{best} {_finding(*family)}".strip() for best, family in zip(bests, families, strict=True)]
    return _origin(result) + "\n".join(lines)


def _best(rows: Sequence[Result], metric: str, several: bool) -> str:
    """`rows` are ranked against each other, and the best comes first."""
    best = rows[0]
    level = [row for row in rows if round(row["mean"], 12) == round(best["mean"], 12)]
    reference = "the training mean gives" if metric in ("r2", "mae") else "chance is"
    clock = f" and the clock {number(best['clock'], best['clock_metric'])}" * (best["clock"] is not None)
    lead = f"{ALL_TITLES[metric]} is best for" if len(rows) > 1 or not several else f"{ALL_TITLES[metric]} of"
    text = (
        f"{lead} {' and '.join(_quoted(row['name']) for row in level)}: {number(best['mean'], metric)}, "
        f"where {reference} {number(best['chance'], metric)}{clock}."
    )
    if doubts := next(filter(None, map(_doubts, level)), ""):
        return f"{text} That score cannot be trusted: {doubts}."
    return text + " Its audit cannot tell whether to trust it." * (best["verdict"] == "cannot tell")


def _doubts(row: Result) -> str:
    return ", and ".join(reason for code, reason in table.DOUBTS.items() if code in row["warnings"])


def _tests(rows: Sequence[Result], pairs: Sequence[Result]) -> tuple[list[Result], int]:
    """The tests against the baseline or else of the best against the rest, and the subjects they need."""
    against = [row["pair"] for row in rows if row["pair"] and row["pair"]["paired"]]
    own = [pair for pair in pairs if pair["paired"] and pair["first"] in {row["name"] for row in rows}]
    if len(pairs) == len(own) == 1 and len(against) != 1:  # two runs were named, so that is the question
        against = []
    tests = against or [pair for pair in own if pair["first"] == own[0]["first"]]
    n_tests = len(against) or sum(pair["paired"] for pair in pairs) or 1
    return tests, fewest_subjects(n_tests, all("p_corrected" in pair for pair in tests))


def _finding(tests: Sequence[Result], needed: int) -> str:
    if not tests:
        return ""
    if max(pair["n_subjects"] for pair in tests) < needed:
        return f"A significant difference would take {needed} subjects."
    first, second = (_quoted(tests[0][key]) for key in ("first", "second"))
    if len(tests) == 1:
        how = "significant" if tests[0]["significant"] else "not significant"
        return (
            f"The difference between {first} and {second} is {how} ({p_equals(deciding_p(tests[0]) or 1)})."
        )
    one, others = ("the baseline", "first") if "against" in tests[0] else (first, "second")
    differing = ", ".join(_quoted(pair[others]) for pair in tests if pair["significant"])
    return f"After Holm's correction, {one} differs significantly from {differing or 'no other model'}."


def _origin(result: Result) -> str:
    every = all("simulated" in one["warnings"] for one in result["ranking"])
    return f"{'The' if every else 'Some of the'} data are simulated. " if result["simulated"] else ""


def _quoted(name: str) -> str:
    return f"'{name}'"


def _ranking(result: Result) -> pd.DataFrame:
    metric, flagged = result["metric"], any(one["warnings"] for one in result["ranking"])
    rows = [
        {
            "Rank": str(one["rank"]),
            "Run": one["name"],
            ALL_TITLES[metric]: number(one["mean"], metric),
            "SD": number(one["sd"], metric),
            "95% interval": span(one["interval"], metric),
            "Chance": number(one["chance"], metric),
            "Clock": number(one["clock"], result["table"][0]["clock_metric"]),
            "Subjects": str(one["n_subjects"]),
            "Audit": one["verdict"],
            **({"Warnings": ", ".join(one["warnings"])} if flagged else {}),
        }
        for one in result["ranking"]
    ]
    return pd.DataFrame(rows)


def _spreadsheet(result: Result) -> pd.DataFrame:
    rows = [
        {
            **{"rank": one["rank"], "run": one["name"], "metric": result["metric"]},
            **{key: one[key] for key in ("mean", "sd")},
            **dict(zip(("ci_low", "ci_high"), one["interval"] or (None, None), strict=True)),
            **{key: one[key] for key in ("chance", "clock", "verdict", "n_subjects")},
            **one["means"],
            **{"warnings": " ".join(one["warnings"]), "model_name": one["model_name"], "path": one["path"]},
        }
        for one in result["ranking"]
    ]
    return pd.DataFrame(rows)


def _pairs(pairs: Sequence[Result], metric: str) -> pd.DataFrame:
    tested = [pair for pair in pairs if pair["p"] is not None]
    corrected = any("p_corrected" in pair for pair in tested)
    rows = [
        {
            "Runs": f"{pair['first']} − {pair['second']}",
            "Difference": number(pair["difference"], metric),
            "95% interval": span(pair["interval"], metric),
            "Rank-biserial r": f"{pair['rank_biserial']:z.2f}",
            "Z": f"{pair['z']:z.2f}",
            "p": p_value(pair["p"]),
            "p, Holm": p_value(pair["p_holm"]),
            **({"Corrected t, Holm": p_value(pair["p_corrected_holm"])} if corrected else {}),
            "Significant": "yes" if pair["significant"] else "no",
        }
        for pair in tested
    ]
    return pd.DataFrame(rows)


def _sections(result: Result, chart: matplotlib.figure.Figure) -> list[Section]:
    metric, rows = result["metric"], result["table"]
    grid = table.Grid(rows, metric)
    subjects = pd.DataFrame({row["name"]: row["subjects"] for row in rows}).map(number, metric=metric)
    scores: list[Item] = [
        Figure(
            "ranking", chart, "Each model's mean over subjects and seeds. Also in table.svg and table.pdf."
        ),
        Table(table.unmarked(grid.frame()), " ".join([grid.caption(), *grid.notes()])),
        Table(subjects.reset_index(names="Subject", allow_duplicates=True), folded="Every subject's score"),
        Table(_ranking(result).assign(Folder=[one["path"] for one in result["ranking"]]), folded="Every run"),
    ]
    against, pairs = (
        _pairs([row["pair"] for row in rows if row["pair"]], metric),
        _pairs(result["pairs"], metric),
    )
    caption = "Two-sided Wilcoxon signed-rank tests over subjects, with Holm's correction {}."
    if "Corrected t, Holm" in (*pairs, *against):
        caption += (
            " Where folds share training data, subjects are not independent: a difference counts only if "
            "Nadeau and Bengio's corrected t-test agrees."
        )
    groups = pd.DataFrame([{"Run": pair["run"], **group_row(pair, metric)} for pair in result["groups"]])
    about_groups = "Two-sided Mann-Whitney tests within each run, with Holm's correction over the table."
    analysis = result["across_studies"]
    return [
        *([across.section(analysis, metric)] if analysis else []),
        Section("Scores", scores),
        Section(
            "Against the baseline", [Table(against, caption.format("within each split"))] * (len(against) > 0)
        ),
        Section("Pairs", [Table(pairs, caption.format("over all pairs"))] * (len(pairs) > 0)),
        Section("Two factors", _two_way(result["two_way"]) if result["two_way"] else []),
        comparison_section(result.get("groupings")),
        Section("Groups", [Table(groups, about_groups)] if len(groups) else []),
    ]


def _two_way(tests: Result) -> list[Item]:
    effects = [
        {"Effect": one["effect"], "H": f"{one['h']:.2f}", "df": one["df"], "p": p_value(one["p"])}
        | ({"p, corrected": p_value(one["p_corrected"])} if one["p_corrected"] is not None else {})
        for one in tests["effects"]
    ]
    levels = [
        {
            "Factor": factor,
            "Levels": f"{pair['first']} − {pair['second']}",
            "Z": f"{pair['z']:z.2f}",
            "p": p_value(pair["p"]),
            "p, Holm": p_value(pair["p_holm"]),
        }
        | (
            {"p, corrected, Holm": p_value(pair["p_corrected_holm"])}
            if pair["p_corrected"] is not None
            else {}
        )
        for factor, pairs in tests["dunn"].items()
        for pair in pairs
    ]
    caption = (
        "Scheirer-Ray-Hare test on every subject's score in every run. It takes those scores as "
        "independent, although the runs share their subjects."
    )
    if "p, corrected" in effects[0]:
        caption += " The corrected p-values allow for the training data that the folds share; report these."
    return [
        Table(pd.DataFrame(effects), caption),
        Table(
            pd.DataFrame(levels), "Dunn's tests between the levels of each factor, with Holm's correction."
        ),
    ]
