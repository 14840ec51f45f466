"""The layout's rules. Imports inside functions and under TYPE_CHECKING count like any other."""

import ast
import graphlib
from collections import defaultdict
from importlib.util import resolve_name

import pytest

from tests.helpers import KINDS, ROOT

LAYERS = [
    {"_memory", "_moved", "_precision", "_version", "_warnings"},
    {"penalties"},
    {"models"},
    {"inference"},
    {"estimators"},
    {"plot", "io", "datasets"},
    {"report"},
    {"cli", "testing"},
    {"__init__", "__main__"},
]
FILES = {path.relative_to(ROOT).with_suffix("").parts: path for path in ROOT.glob("torchclust/**/*.py")}
TREES = {parts: ast.parse(path.read_text()) for parts, path in FILES.items()}


def file_of(name):
    parts = tuple(name.split("."))
    return next((each for each in (parts, (*parts, "__init__")) if each in FILES), None)


def imports():
    """Yield each file with a file of the package that it imports."""
    for parts, tree in TREES.items():
        for node in ast.walk(tree):
            for alias in node.names if isinstance(node, (ast.Import, ast.ImportFrom)) else ():
                source = alias.name
                if isinstance(node, ast.ImportFrom):
                    source = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                if target := file_of(f"{source}.{alias.name}") or file_of(source):
                    yield parts, target


def check_no_circle(edges):
    """Within each folder, its files and subfolders must have an order in which imports only look back."""
    graphs = defaultdict(lambda: defaultdict(set))
    for own, other in edges:
        depth = next(place for place, (a, b) in enumerate(zip(own, other)) if a != b)
        graphs[own[:depth]][own[depth]].add(other[depth])
    for graph in graphs.values():
        graphlib.TopologicalSorter(graph).prepare()


def test_imports_run_down_the_layers():
    level = {name: place for place, names in enumerate(LAYERS) for name in names}
    crossings = {(own[1], other[1]) for own, other in imports() if own[1] != other[1]}
    assert ("estimators", "inference") in crossings
    assert {(own, other) for own, other in crossings if level[own] <= level[other]} == set()


def test_no_folder_has_a_circle():
    edges = set(imports())
    check_no_circle(edges)
    backward = ("torchclust", "inference", "partition", "hartigan"), ("torchclust", "inference", "mixture", "em")
    with pytest.raises(graphlib.CycleError):
        check_no_circle(edges | {backward})


PARTS = ("Steps", "Starts", "Policy")
MODELS = {"BaseMixture", "Mixture", "DiagonalMixture", "PrecisionMixture", "FactorMixture", "StudentMixture"}
MODELS |= {"FactorModel", "DiagonalFamily", "PrecisionFamily", "FactorFamily", "GaussianFamily"}
MODELS |= {"Diagonal", "Precision", "Factor"} | {f"{a}{b}" for a in ("Diagonal", "Precision", "Factor") for b in PARTS}
NAMES = {*KINDS, "means", "departures", "precisions", "loadings"}


def asks_which_model(node):
    """An `isinstance` on a model, or a comparison with a covariance type or a Gaussian parameter's name."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass"):
        return any(getattr(each, "id", getattr(each, "attr", "")) in MODELS for each in ast.walk(node.args[1]))
    if not isinstance(node, ast.Compare):
        return False
    sides = [part for side in (node.left, *node.comparators) for part in getattr(side, "elts", [side])]
    return any(getattr(each, "value", None) in NAMES or getattr(each, "id", "") in MODELS for each in sides)


def test_only_a_models_own_files_ask_which_model_it_is():
    own = {("models", "gaussian"), ("models", "student"), ("inference", "mixture", "families")}
    found = {(parts, node.lineno) for parts, tree in TREES.items() for node in ast.walk(tree) if asks_which_model(node)}
    assert any(parts[1:-1] in own for parts, _ in found)
    assert {(parts, line) for parts, line in found if not {parts[1:], parts[1:-1]} & own} == set()


def privates(folder):
    """The private members that the classes in a folder define."""
    trees = [tree for parts, tree in TREES.items() if "/".join(parts[1:]).startswith(folder)]
    nodes = [
        node for tree in trees for kind in ast.walk(tree) if isinstance(kind, ast.ClassDef) for node in ast.walk(kind)
    ]
    names = [node.name for node in nodes if isinstance(node, ast.FunctionDef)]
    names += [
        getattr(node, "id", getattr(node, "attr", ""))
        for node in nodes
        if isinstance(getattr(node, "ctx", 0), ast.Store)
    ]
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


@pytest.mark.parametrize(("folder", "example"), [("models", "_like"), ("inference/mixture", "_obstacle")])
def test_private_members_of_models_and_families_stay_in_their_folder(folder, example):
    private = privates(folder)
    assert example in private
    for parts, tree in TREES.items():
        used = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)} & private
        if used and not "/".join(parts[1:]).startswith(folder):  # Its own folder may have a member of the same name.
            assert used <= privates("/".join(parts[1:-1]) or parts[1]), parts


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert {str(each) for each in folders if not (ROOT / "torchclust" / each).is_dir()} == {"compatibility"}
