"""The rules of docs/architecture.md: imports point down, and shared code names no method."""

import ast
from pathlib import Path

import pytest

import casgrey as cg
from casgrey.methods import FOLDERS

PACKAGE = Path(cg.__file__).parent
LAYERS = [
    {"cli"},
    {"report"},
    {"studies"},
    {"storage"},
    {"control", "validation"},
    {"methods"},
    {"estimation"},
    {"dynamics"},
    {"numerics"},
    {"importers"},
    {"model", "data", "workers"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
SOURCES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.parent != PACKAGE]


def imports(node, inside=()):
    """Each imported module of casgrey's, with the classes, functions and conditions that enclose its import."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.ImportFrom):
            assert child.level == 0, "imports are absolute"
            names = [f"{child.module}.{alias.name}" for alias in child.names]
        else:
            names = [alias.name for alias in child.names] if isinstance(child, ast.Import) else []
        yield from ((name.split(".")[1:], inside) for name in names if name.startswith("casgrey."))
        yield from imports(child, (*inside, child))


def is_delegate(inside):
    """A method of a result that does nothing but import a function and call it, as `Fit.plot` does."""
    if [type(node) for node in inside] != [ast.ClassDef, ast.FunctionDef]:
        return False
    body = inside[1].body[bool(ast.get_docstring(inside[1])) :]
    return len(body) == 2


def is_for_types(inside):
    return any(isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" for node in inside)


def upward(package, source):
    found = []
    for module, inside in imports(ast.parse(source)):
        below = module[0] not in DEPTH or module[0] == package or DEPTH[module[0]] > DEPTH[package]
        if not (below or is_delegate(inside) or is_for_types(inside)):
            found.append(".".join(module))
    return found


def test_every_package_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0] for path in SOURCES} == set(DEPTH)


def test_imports_point_down():
    found = {str(path): upward(path.relative_to(PACKAGE).parts[0], path.read_text("utf-8")) for path in SOURCES}
    assert {path: modules for path, modules in found.items() if modules} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from casgrey.report import text",
        "from casgrey import studies",
        "import casgrey.methods.registry",
        "def f():\n    from casgrey.report import text\n    return text",
    ],
)
def test_an_upward_import_is_seen(source):
    assert len(upward("estimation", source)) == 1


def test_only_the_methods_know_each_other():
    found = [
        f"{path.relative_to(PACKAGE)} imports {'.'.join(module)}"
        for path in SOURCES
        if path.relative_to(PACKAGE).parts[0] != "methods"
        for module, _ in imports(ast.parse(path.read_text("utf-8")))
        if module[0] == "methods" and module[1] in FOLDERS.values()
    ]
    assert found == []


def test_every_folder_of_methods_is_registered():
    folders = {path.parent.name for path in (PACKAGE / "methods").glob("*/method.py")}
    assert folders == set(FOLDERS.values())
