"""The import graph has no circles."""

from graphlib import CycleError, TopologicalSorter

import grimp


def circle_in(graph):
    """One circle of any length, or none. Imports inside functions count too."""
    try:
        TopologicalSorter(
            {one: graph.find_modules_directly_imported_by(one) for one in graph.modules}
        ).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return []


def test_no_module_imports_itself_by_any_route():
    assert circle_in(grimp.build_graph("creativenet", cache_dir=None)) == []


def test_a_long_circle_is_found():
    graph = grimp.ImportGraph()
    for importer, imported in ("ab", "bc", "cd", "da", "de"):
        graph.add_import(importer=importer, imported=imported)
    assert set(circle_in(graph)) == set("abcd")
