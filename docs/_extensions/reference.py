"""A Sphinx extension that fills the reference pages from the code.

A line that ends in `<!-- NAME ARGUMENT -->`, where NAME is one of `WRITERS`, is replaced by what that
function returns. On GitHub the rest of the line says where the content is.
"""

import argparse
import inspect
import itertools
import os
import pkgutil
import re
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from config_pages import entry, folded, group_page, groups_table, top_page
from descriptions import warnings
from docutils import nodes
from sphinx import addnodes

import creativenet
from creativenet.cli.main import COMMANDS, command_module

ROOT = Path(__file__).parents[2]
# The heading for the warnings of each part of the package. The first that fits a module counts.
_TOPICS = {
    "Reading and cleaning": ("caveats", "migrations", "recordings", "preprocessing"),
    "Trials and labels": ("windows",),
    "Splits and alignment": ("splits",),
    "Checks of a study": ("auditing", "evaluation/standing"),
    "Ratings": ("evaluation/ratings",),
    "Training": ("models", "datamodules", "engines", "experiment"),
    "Comparisons": ("evaluation", "report"),
    "Decoders": ("inference", "cli"),
    "Source maps": ("analyses/sources",),
    "Ensembles": ("analyses/ensemble",),
    "Listening": ("analyses/listening",),
}


def _prose(text: str) -> str:
    """Terminal text as Markdown: options and overrides become code, and nothing else is markup."""
    return re.sub(r"(?<![\w`])(--?[a-z][\w-]*(?:\.fif)?|[\w.]+=[\w,]*\w)", r"`\1`", text.replace("*", r"\*"))


def _description(docstring: str) -> Iterator[str]:
    for paragraph in docstring.strip("\n").split("\n\n"):
        lines = textwrap.dedent(re.sub(r"\Aexamples?:\n", "", paragraph))
        if lines.startswith("creativenet "):
            yield f"```sh\n{lines}\n```\n"
        else:
            yield f"```\n{lines}\n```\n" if paragraph.startswith(" ") else _prose(paragraph) + "\n"


def _options(parser: argparse.ArgumentParser) -> Iterator[str]:
    formatter = argparse.HelpFormatter(parser.prog)
    for number, group in enumerate(parser._action_groups):
        actions = [
            action
            for action in group._group_actions
            if action.help != argparse.SUPPRESS and "--help" not in action.option_strings
        ]
        if actions and number > 1 and group.title:  # the first two are argparse's own
            yield f"**{_prose(group.title[0].upper() + group.title[1:])}**\n"
        for action in actions:
            value = formatter._format_args(action, action.dest.upper())
            term = f"{', '.join(action.option_strings)} {value}".strip()
            needed = "required" if action.required and action.option_strings else ""
            yield entry(term, needed, _prose(formatter._expand_help(action)))


def commands_page() -> str:
    parts = ["| command | does |", "|---|---|"]
    parts += [*(f"| [`{name}`](#{name}) | {summary} |" for name, summary in COMMANDS.items()), ""]
    for name in COMMANDS:
        module, parser = command_module(name), argparse.ArgumentParser(f"creativenet {name}")
        module.add_arguments(parser)
        parts += [f"## {name}\n", *_description(module.__doc__ or ""), *_options(parser)]
    return "\n".join(parts)


def warnings_page() -> str:
    by_topic = defaultdict(list)
    for code, description, module in sorted(warnings()):
        topic = next(title for title, folders in _TOPICS.items() if module.startswith(folders))
        by_topic[topic].append(entry(code, "", description, anchor=f"warning-{code.replace('_', '-')}"))
    return "\n".join(f"## {topic}\n\n" + "\n".join(by_topic[topic]) for topic in _TOPICS if by_topic[topic])


def _autodoc(name: str) -> str:
    item = pkgutil.resolve_name(name)
    if inspect.isfunction(item):
        return f"```{{eval-rst}}\n.. autofunction:: {name}\n```\n"
    # Fields are left out: the class's docstring, or the reference of keys, has them.
    methods = [
        own
        for own, member in vars(item).items()
        if own[0] != "_" and (inspect.isfunction(member) or isinstance(member, property))
        if member.__doc__ or item is not creativenet.Learner  # its hooks are in Lightning's manual
    ]
    members = f"   :members: {', '.join(methods)}\n" if methods else ""
    return f"```{{eval-rst}}\n.. autoclass:: {name}\n{members}```\n"


def api_page() -> str:
    names = [f"creativenet.{name}" for name in creativenet.__all__]
    names[names.index("creativenet.datamodules")] = (
        "creativenet.api.datamodules"  # the other is a package too
    )
    functions = [name for name in names if inspect.isfunction(pkgutil.resolve_name(name))]
    classes = [name for name in names if name not in functions]
    return "\n".join(["## Functions\n", *map(_autodoc, functions), "## Classes\n", *map(_autodoc, classes)])


def classes(*names: str) -> str:
    return "\n".join(_autodoc(f"creativenet.{name}") for name in names)


def example(name: str) -> str:
    """A script of examples/."""
    source = (ROOT / "examples" / f"{name}.py").read_text(encoding="utf-8")
    return folded(f"examples/{name}.py", "python", source)


def top_file(name: str) -> str:
    """A page at the top of the repository, without its title, and with its links counted from reference/."""
    text = (ROOT / name).read_text(encoding="utf-8").partition("\n")[2]
    return re.sub(r"\]\((?!\w+:|#)(docs/)?", lambda link: "](../" if link[1] else "](../../", text)


WRITERS: dict[str, Callable[..., str]] = {
    "groups": groups_table,
    "group": group_page,
    "top-keys": top_page,
    "commands": commands_page,
    "warnings": warnings_page,
    "api": api_page,
    "classes": classes,
    "example": example,
    "file": top_file,
}


def fill(text: str) -> str:
    return re.sub(
        rf"^.*<!-- ({'|'.join(WRITERS)})((?: \S+)*) -->$",
        lambda marker: WRITERS[marker[1]](*marker[2].split()),
        text,
        flags=re.M,
    )


def _read(app: Any, name: str, source: list[str]) -> None:
    folder = Path(app.env.doc2path(name)).parent

    def to_site(link: re.Match[str]) -> str:
        """A link to a page at the top of the repository leads to its copy in reference/, if it has one."""
        copy = ROOT / "docs" / "reference" / link[1].lower()
        return f"]({Path(os.path.relpath(copy, folder)).as_posix()}" if copy.exists() else link[0]

    source[0] = re.sub(r"\]\((?:\.\./)+([A-Z]+\.md)", to_site, fill(source[0]))


def _index_terms(app: Any, doctree: nodes.document) -> None:
    """Give each key and warning an anchor and a main index entry, which the search lists first."""
    if not app.env.docname.startswith(("reference/config/", "reference/warnings")):
        return
    for term in list(
        doctree.findall(lambda node: isinstance(node, nodes.inline) and "term" in node["classes"])
    ):
        if not term["ids"]:
            stem = nodes.make_id(f"key-{term.astext()}")
            names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
            term["ids"].append(next(name for name in names if name not in doctree.ids))
            doctree.ids[term["ids"][0]] = term
        term += addnodes.index(entries=[("single", term.astext(), term["ids"][0], "main", None)])


def setup(app: Any) -> dict[str, Any]:
    app.connect("doctree-read", _index_terms)
    app.connect("source-read", _read)
    return {"parallel_read_safe": True}
