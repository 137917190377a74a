"""A folder imports only the folders before it, and no files import one another in a circle."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
ORDER = "data envs sampling networks weightings policies core algorithms tasks experiments zoo commands".split()  # noqa: SIM905
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("sb3_rws/**/*.py")
}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in FILES.items()}
EARLIER_PATHS = {module for module, tree in TREES.items() if (ast.get_docstring(tree) or "").startswith("An earlier path")}


def imports_of(module):
    """Those inside functions too. The package itself, which offers everything, is left out."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            found |= {inner if (inner := f"{node.module}.{alias.name}") in FILES else node.module for alias in node.names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & FILES.keys() - {"sb3_rws"}


def rank(module):
    """Modules at the top are helpers that any folder may use, apart from the command line."""
    top = module.split(".")[1]
    return ORDER.index(top) if top in ORDER else len(ORDER) if top in ("cli", "__main__") else -1


def test_the_order_of_the_folders():
    assert {path.parent.name for path in ROOT.glob("sb3_rws/*/__init__.py")} == set(ORDER)
    modules = FILES.keys() - EARLIER_PATHS - {"sb3_rws"}
    assert [
        (one, other) for one in modules for other in imports_of(one) if rank(other) > rank(one) or other in EARLIER_PATHS
    ] == []


def test_there_is_no_circle():
    assert len(list(TopologicalSorter({module: imports_of(module) for module in FILES}).static_order())) == len(FILES)


def test_an_earlier_path_holds_only_imports():
    assert EARLIER_PATHS
    assert all(isinstance(node, ast.ImportFrom) for module in EARLIER_PATHS for node in TREES[module].body[1:])


def test_nothing_leans_on_what_may_change_without_notice():
    private = re.compile(r"_getframe|__qualname__|\b(th|torch)(\.\w+)*\._[a-zA-Z]|\._parameters|\._base\b")
    assert [module for module, path in FILES.items() if private.search(path.read_text(encoding="utf-8"))] == []
