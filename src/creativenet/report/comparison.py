"""A comparison of runs as files: compare.json, report.html, compare.csv and compare.tex.

A table as LaTeX, in which any text stays text.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.evaluation.comparison import FEWEST_PAIRS, compare, default_metric
from creativenet.evaluation.meta_analysis import meta_analysis, studies_of
from creativenet.evaluation.metrics import ALL_TITLES
from creativenet.evaluation.run import Run, load_run
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.verdict import counted, number, p_equals, p_value, span
from creativenet.files import write_json, write_text
from creativenet.report import meta_analysis as across
from creativenet.report.audit import current_audit
from creativenet.report.figures.charts import Row, dot_chart
from creativenet.report.groupings import compare_groupings, comparison_section
from creativenet.report.page import Figure, Item, Section, Table, write_page
from creativenet.report.scores import group_row

_SPECIAL = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*"},  # after \\ they would be read as its arguments
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "–": "--",
    "±": r"$\pm$",
    "′": "$'$",
}


def escape(text: object) -> str:
    return re.sub(r"[\x00-\x20\x7f]+", " ", str(text)).translate(str.maketrans(_SPECIAL))


def latex_table(frame: pd.DataFrame, alignment: str, caption: str) -> str:
    """A booktabs table. `alignment` has an l or an r for each column."""
    header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in [frame.columns, *frame.to_numpy()])
    lines = [
        r"% Needs \usepackage{booktabs}. For text in other scripts than Latin, use LuaLaTeX or XeLaTeX.",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escape(caption)}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


Result = Mapping[str, Any]


@dataclass(frozen=True)
class Comparison:
    result: dict[str, Any]  # the content of compare.json
    verdict: str
    ranking: pd.DataFrame  # this and `pairs` hold text, ready to print
    pairs: pd.DataFrame
    caveats: list[Caveat]


def compare_runs(
    paths: Sequence[Path | str],
    out: Path | str,
    *,
    metric: str | None = None,
    factors: Sequence[str] | None = None,
    pair_by_subject: bool = False,
) -> Comparison:
    """A path may also be a folder of runs, as a multirun leaves."""
    out = Path(out).expanduser()
    _check_out(out)
    runs = _load(paths)
    metric = metric or default_metric(runs)
    analysis = None if pair_by_subject else meta_analysis(runs, metric)
    studies = studies_of(runs) if analysis else None
    result = compare(runs, metric, factors=factors, pair_by_subject=pair_by_subject, studies=studies)
    result["across_studies"] = analysis
    if analysis:
        result["warnings"] += [asdict(caveat) for caveat in across.caveats(analysis)]
        write_table(across.spreadsheet(analysis), out / "studies.csv", byte_order_mark=True)
    if groupings := compare_groupings(runs, result["two_way"], out):
        result["groupings"] = groupings
    _add_audits(result, runs)
    caveats = [Caveat(**caveat) for caveat in result["warnings"]]
    comparison = Comparison(result, _verdict(result), _ranking(result), _pairs(result), caveats)
    write_json(out / "compare.json", result)
    write_table(_spreadsheet(result), out / "compare.csv", byte_order_mark=True)
    caption = f"{_origin(result)}{ALL_TITLES[metric]}, mean over subjects."
    alignment = "".join("l" if name in ("Run", "Warnings") else "r" for name in comparison.ranking)
    write_text(out / "compare.tex", latex_table(comparison.ranking, alignment, caption))
    title = f"Comparison of {counted(len(runs), 'run')}" + " (simulated)" * result["simulated"]
    data = ", ".join(dict.fromkeys(studies or (run.choice("data") for run in runs)))
    sections = _sections(comparison)
    write_page(out / "report.html", title, comparison.verdict, caveats, sections, subtitle=data)
    return comparison


def _check_out(out: Path) -> None:
    if out.is_file():
        raise UserError(f"--out {out} is a file. Give a folder.")
    ours = (out / "compare.json").is_file()
    for name in (
        "metrics.json",
        *(() if ours else ("report.html", "compare.csv", "compare.tex", "studies.csv", "groupings.csv")),
    ):
        if (out / name).exists():
            raise UserError(
                f"--out {out} holds a {name} that no comparison wrote, and its report would be overwritten. "
                "Choose another folder."
            )


def _load(paths: Sequence[Path | str]) -> list[Run]:
    folders: dict[Path, Path] = {}
    for path in (Path(path).expanduser() for path in paths):
        inside = [] if (path / "config.yaml").is_file() else sorted(path.glob("*/config.yaml"))
        for folder in [file.parent for file in inside] or [path]:
            folders.setdefault(folder.resolve(), folder)
    if not folders:
        raise UserError("There is no run to compare. Give the folders of finished runs.")
    return [load_run(folder) for folder in folders.values()]


def _add_audits(result: dict[str, Any], runs: Sequence[Run]) -> None:
    audits = {str(run.path): current_audit(run) or {} for run in runs}
    failed = [one for one in result["ranking"] if audits[one["path"]].get("trustworthy") is False]
    for standing in failed:
        standing["warnings"].append("failed_audit")
    if failed:
        names = ", ".join(_quoted(standing["name"]) for standing in failed)
        message = f"The audit found the score of {names} not trustworthy. The run's own report says why."
        result["warnings"].insert(0, {"code": "failed_audit", "message": message})


def _verdict(result: Result) -> str:
    best, metric = result["ranking"][0], result["metric"]
    if analysis := result.get("across_studies"):
        leaky = any({"overlap", "failed_audit"} & set(one["warnings"]) for one in result["ranking"])
        doubt = " Some scores cannot be trusted: see the warnings." * leaky
        return _origin(result) + across.verdict(analysis, metric) + doubt
    level = [one["name"] for one in result["ranking"] if one["rank"] == 1]
    reference = "the training mean gives" if metric in ("r2", "mae") else "chance is"
    text = _origin(result) + (
        f"{ALL_TITLES[metric]} is best for {' and '.join(map(_quoted, level))}: "
        f"{number(best['mean'], metric)}, where {reference} {number(best['chance'], metric)}."
    )
    if {"overlap", "failed_audit"} & set(best["warnings"]):
        text += " That score cannot be trusted: see the warnings."
    own = [pair for pair in result["pairs"] if pair["first"] == best["name"]]
    tested = [pair for pair in own if pair["paired"]]
    if not tested:
        return text + " No other run has the same test windows, so its lead is not tested." * bool(own)
    if (most := max(pair["n_subjects"] for pair in tested)) < FEWEST_PAIRS:
        return f"{text} A significant difference takes {FEWEST_PAIRS} subjects, and these runs share {most}."
    if len(own) == 1:
        p = max(own[0]["p_holm"], own[0]["p_corrected_holm"] or 0)
        how = "significant" if own[0]["significant"] else "not significant"
        return f"{text} Its difference from {_quoted(own[0]['second'])} is {how} ({p_equals(p)})."
    beaten = ", ".join(_quoted(pair["second"]) for pair in tested if pair["significant"])
    return f"{text} After Holm's correction it differs significantly from {beaten or 'no other run'}."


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
            "Subjects": str(one["n_subjects"]),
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
            **{key: one[key] for key in ("chance", "n_subjects")},
            **one["means"],
            **{"warnings": " ".join(one["warnings"]), "path": one["path"]},
        }
        for one in result["ranking"]
    ]
    return pd.DataFrame(rows)


def _pairs(result: Result) -> pd.DataFrame:
    metric, tested = result["metric"], [pair for pair in result["pairs"] if pair["p"] is not None]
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


def _sections(comparison: Comparison) -> list[Section]:
    result = comparison.result
    metric, ranking = result["metric"], result["ranking"]
    rows = [
        Row(
            one["name"],
            one["mean"],
            one["interval"],
            points=[*one["subjects"].values()] * (one["n_subjects"] > 1),
        )
        for one in ranking
    ]
    chance = ranking[0]["chance"] if len({round(one["chance"], 4) for one in ranking}) == 1 else None
    chart = dot_chart(rows, chance, metric=metric, names=("Mean", ""))
    subjects = pd.DataFrame({one["name"]: one["subjects"] for one in ranking}).map(number, metric=metric)
    standings: list[Item] = [
        Figure("ranking", chart, "Each run's mean over subjects, with its 95% interval."),
        Table(comparison.ranking),
        Table(subjects.reset_index(names="Subject", allow_duplicates=True), folded="Every subject's score"),
        Table(
            pd.DataFrame([{"Run": one["name"], "Folder": one["path"]} for one in ranking]), folded="Folders"
        ),
    ]
    caption = "Two-sided Wilcoxon signed-rank tests over subjects, with Holm's correction over all pairs."
    if "Corrected t, Holm" in comparison.pairs:
        caption += (
            " These folds share training data, so subjects are not independent: a difference counts only if "
            "Nadeau and Bengio's corrected t-test agrees."
        )
    groups = pd.DataFrame([{"Run": pair["run"], **group_row(pair, metric)} for pair in result["groups"]])
    about_groups = "Two-sided Mann-Whitney tests within each run, with Holm's correction over the table."
    if analysis := result.get("across_studies"):  # a ranking of runs would put the easiest study first
        tables = {"Every run": comparison.ranking, "Pairs of runs within a study": comparison.pairs}
        runs = [Table(table, folded=title) for title, table in tables.items() if len(table)]
        main = [across.section(analysis, metric), Section("Runs", [*runs, standings[-1]])]
    else:
        pairs = [Table(comparison.pairs, caption)] if len(comparison.pairs) else []
        main = [Section("Ranking", standings), Section("Pairs", pairs)]
    return [
        *main,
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
