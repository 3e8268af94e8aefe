"""Every public name and argument is documented, and unknown keywords are refused."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import casgrey as cg

REFERENCE = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
LABELS = {"self", "unit", "description", "nominal"}  # the class's docstring describes these once
# Users get these from functions, and never call their constructors.
RESULTS = {"Fit", "FitWarning", "Validation", "Linearization", "Plan"}
RESULTS |= {"Selection", "Bootstrap", "Profile", "Comparison", "MonteCarlo", "Structures", "Batch"}
RESULTS |= {"Suggestions", "Improvement"}


def callables():
    for name in cg.__all__:
        item = getattr(cg, name)
        if inspect.isfunction(item) or not (issubclass(item, Exception) or name in RESULTS):
            yield name, item
        for key, member in vars(item).items():
            if inspect.isfunction(member) and not key.startswith("_"):
                yield f"{name}.{key}", member


@pytest.mark.parametrize(("name", "item"), list(callables()), ids=lambda value: value if isinstance(value, str) else "")
def test_arguments_are_documented(name, item):
    words = set(re.findall(r"\w+", inspect.getdoc(item) or "")) | LABELS
    assert [argument for argument in inspect.signature(item).parameters if argument not in words] == []


def test_the_reference_is_complete():
    members = [name for name in [*dir(cg.Fit), *cg.Fit.__annotations__] if not name.startswith("_")]
    assert [name for name in [*cg.__all__, *members] if not re.search(rf"`{name}\b", REFERENCE)] == []


def test_the_api_page_has_every_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: casgrey\.(\w+)", page, re.MULTILINE)) == cg.__all__


def test_an_unknown_keyword_is_refused_where_keywords_are_passed_on(tmp_path):
    (tmp_path / "log.csv").write_text("t,y\n0,1\n1,2\n")
    with pytest.raises((TypeError, cg.DataError), match="holdd"):
        cg.read_data(tmp_path / "log.csv", holdd="linear")


def test_type_checkers_see_the_names_that_python_gives():
    tree = ast.parse(Path(cg.__file__).read_text(encoding="utf-8"))
    block = next(node for node in tree.body if isinstance(node, ast.If))
    homes = {alias.asname: line.module for line in block.body for alias in line.names}
    assert homes == {name: getattr(cg, name).__module__ for name in cg.__all__}
    assert (Path(cg.__file__).parent / "py.typed").exists()
