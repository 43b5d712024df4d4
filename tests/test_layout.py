"""Imports point one way, private members stay private, and the wheel holds the library alone."""

import ast
import graphlib
import subprocess
import sys
import zipfile

import pytest

from tests.support import PROJECT

FLOORS = [
    "errors core schema",
    "federation",
    "recipes",
    "formats files display model posterior head selector export",
    "flower apps baselines fitting evaluation sklearn cli __init__",
]
FLOOR_OF = {part: floor for floor, parts in enumerate(FLOORS) for part in parts.split()}
WITH_FLOWER = {"flower", "fitting", "apps"}
TREES = {
    ".".join(path.relative_to(PROJECT).with_suffix("").parts): ast.parse(path.read_text())
    for folder in ("fedmix", "server", "client")
    for path in (PROJECT / folder).rglob("*.py")
}
LIBRARY = [module for module in TREES if module.startswith("fedmix.")]


def imported_names(tree):
    """Dotted, wherever in the file the import stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def imported_modules(module):
    """The project's own files that a module imports."""
    for name in imported_names(TREES[module]):
        package = name.rpartition(".")[0]
        homes = name, f"{name}.__init__", package, f"{package}.__init__"
        yield from [home for home in homes if home in TREES][:1]


@pytest.mark.parametrize("module", LIBRARY)
def test_imports_point_one_way(module):
    part = module.split(".")[1]
    others = {name.split(".")[1] for name in imported_modules(module)} - {part}
    assert all(FLOOR_OF[other] <= FLOOR_OF[part] for other in others)
    assert others <= {"errors"} or part not in ("core", "baselines")
    packages = {name.split(".")[0] for name in imported_names(TREES[module])}
    assert not packages & {"benchmarks", "server", "client", "tests", "examples"}
    assert "flwr" not in packages or part in WITH_FLOWER


def test_transport_knows_the_recipes_by_their_catalogue_alone():
    transport = (module for module in LIBRARY if module.split(".")[1] in ("flower", "apps"))
    known = {name for module in transport for name in imported_modules(module)}
    assert {name for name in known if ".recipes." in name} == {"fedmix.recipes.catalogue"}


def test_only_the_families_spell_a_familys_name():
    spelling = {
        module
        for module in LIBRARY
        for node in ast.walk(TREES[module])
        if isinstance(node, ast.Constant)
        and node.value in ("gaussian", "student", "classes", "count")
    }
    families = {module for module in spelling if ".families." in module}
    others = {"fedmix.recipes.private.counting", "fedmix.export"}  # a stage's name, and a key's
    assert families and spelling - families == others


def test_no_imports_go_in_a_circle():
    graph = {module: set(imported_modules(module)) - {module} for module in TREES}
    assert "fedmix.posterior" in graph["fedmix.model"]
    graphlib.TopologicalSorter(graph).prepare()


def private(names):
    return {name for name in names if name and name.startswith("_") and not name.endswith("__")}


def defined(tree):
    nodes = list(ast.walk(tree))
    named = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
    return private(named | {getattr(node, "attr", getattr(node, "id", None)) for node in stored})


def borrowed(tree):
    """The project's private names that a file uses without defining them."""
    attributes = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    imported = {name.rpartition(".")[2] for name in imported_names(tree)}
    return (attributes - defined(tree) | imported) & PRIVATE


PRIVATE = set().union(*map(defined, TREES.values()))


def test_no_module_uses_anothers_private_members():
    offender = ast.parse("from fedmix.recipes.auto.plan import _refine; model._weights")
    assert borrowed(offender) == {"_refine", "_weights"}
    assert not {module: borrowed(tree) for module, tree in TREES.items() if borrowed(tree)}


def test_the_wheel_holds_the_library_alone(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=PROJECT, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"fedmix"}
    assert {"fedmix/py.typed", "fedmix/cli/rodents.csv"} <= set(names)
