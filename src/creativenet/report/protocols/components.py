"""The scalp maps of the independent components that cleaning kept (Sasaki et al. 2019)."""

from collections.abc import Mapping
from typing import Any

from creativenet.evaluation.verdict import counted
from creativenet.exhibit import Exhibit
from creativenet.report.figures.exhibits import Places, exhibit_figures
from creativenet.report.page import Item, Section
from creativenet.report.protocols.people import MOST_PEOPLE


def components_section(logs: Mapping[str, Mapping[str, Any]], places: Places) -> Section:
    """`logs` holds, for each recording, what each cleaning step logged."""
    kept = [(name, step["maps"]) for name, log in logs.items() for step in log.values() if _has_maps(step)]
    if not kept:
        return Section("Kept components", [])
    counts = [len(maps["brain"]) for _, maps in kept]
    items: list[Item] = [
        f"Cleaning kept {sum(counts) / len(counts):.1f} components of a recording on average, from "
        f"{min(counts)} to {max(counts)}. Above each map is ICLabel's probability that it is brain activity."
        + f" The first {MOST_PEOPLE} of {len(kept)} recordings are drawn."
        * (len(kept) > MOST_PEOPLE)
    ]
    for name, maps in kept[:MOST_PEOPLE]:
        titles = [f"{share:.0%}" for share in maps["brain"]]
        title = f"{name}: {counted(len(titles), 'component')}"
        exhibit = Exhibit("scalp", title, titles, maps["channels"], maps["values"], average=False)
        items += exhibit_figures([exhibit], places, f"components_{name}")
    return Section("Kept components", items)


def without_maps(found: Mapping[str, Any]) -> dict[str, Any]:
    """One step's log, as a table can show it."""
    return {key: value for key, value in found.items() if key != "maps" or not _has_maps(found)}


def _has_maps(found: Mapping[str, Any]) -> bool:
    """A user's own step may log anything under that name."""
    return isinstance(maps := found.get("maps"), Mapping) and {"brain", "channels", "values"} <= maps.keys()
