"""The import graph has no circles."""

import grimp


def test_no_two_modules_import_each_other():
    graph = grimp.build_graph("creativenet", cache_dir=None)
    imports = {
        (one, other) for one in graph.modules for other in graph.find_modules_directly_imported_by(one)
    }
    within = {
        (one, other) for one, other in imports if one.startswith(f"{other}.") or other.startswith(f"{one}.")
    }
    assert sorted(pair for pair in imports - within if pair[::-1] in imports) == []
