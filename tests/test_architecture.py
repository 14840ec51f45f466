import ast
from importlib.util import resolve_name

from tests.helpers import ROOT

LEVELS = {"penalties": 0, "models": 1, "inference": 2, "estimators": 3, "plot": 4, "io": 4, "datasets": 4, "cli": 5}


def test_imports_run_one_way():
    edges = set()
    for path in ROOT.glob("torchclust/*/*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, (ast.Import, ast.ImportFrom)):
                source = "." * getattr(node, "level", 0) + (getattr(node, "module", None) or "")
                prefix = resolve_name(source, f"torchclust.{path.parent.name}") + "." if source else ""
                names = [(prefix + alias.name).split(".") for alias in node.names]
                edges |= {
                    (path.parent.name, name[1])
                    for name in names
                    if name[0] == "torchclust" and name[1] != "__version__"
                }
    assert ("estimators", "inference") in edges
    assert {(own, other) for own, other in edges if own != other and LEVELS[own] <= LEVELS[other]} == set()
