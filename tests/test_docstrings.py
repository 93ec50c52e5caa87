"""What `help()` shows of the public names: that it is complete, and that its examples run."""

import doctest
import functools
import inspect
import pkgutil
import re

import pytest
from pydantic import BaseModel

from crmac_gym import Scenario
from helpers import ROOT, run_python

API_PAGES = "\n".join(page.read_text() for page in sorted((ROOT / "docs" / "api").glob("*.md")))
MODULES = re.findall(r"automodule:: (\S+)", API_PAGES)
NAMES = [
    *(f"{module}.{name}" for module in MODULES for name in pkgutil.resolve_name(module).__all__),
    *re.findall(r"auto(?:class|method):: (\S+)", API_PAGES),
]


def members_of(name, owner):
    """Public methods and properties that the package defines, but for an env's scenario fields."""
    ours = [kind for kind in reversed(owner.__mro__) if kind.__module__.startswith("crmac_")]
    members = {key: value for kind in ours for key, value in vars(kind).items()}
    for key, value in members.items():
        if key.startswith(("_", "model_")) or key in Scenario.model_fields:
            continue
        if isinstance(value, property | functools.cached_property):
            yield f"{name}.{key}", value
        elif inspect.isfunction(value) or isinstance(value, classmethod):
            yield f"{name}.{key}", getattr(owner, key)


def public_objects():
    for name in NAMES:
        yield name, (found := pkgutil.resolve_name(name))
        exported = name.rpartition(".")[0] in MODULES or ".vector." in name
        if inspect.isclass(found) and exported:
            yield from members_of(name, found)


OBJECTS = dict(public_objects())


def parameters_of(found):
    if inspect.isclass(found):
        if issubclass(found, BaseModel):
            return set(found.model_fields)
        if issubclass(found, BaseException):
            return set()
    return set(inspect.signature(found).parameters) - {"self"} if callable(found) else set()


def entries_in(docstring):
    sections = re.findall(r"(?m)^(?:Args|Attributes):\n((?: .*\n?)+)", docstring)
    return set(re.findall(r"(?m)^ {4}\*{0,2}(\w+): ", "".join(sections)))


@pytest.mark.parametrize("name", OBJECTS)
def test_a_public_name_explains_each_parameter_and_its_result(name):
    found = OBJECTS[name]
    docstring = inspect.cleandoc(found.__doc__ or "")
    assert docstring
    assert parameters_of(found) <= entries_in(docstring)
    if inspect.isroutine(found) and not isinstance(found, functools.cached_property):
        assert entries_in(docstring) <= parameters_of(found)
        gives_nothing = inspect.signature(found).return_annotation in (None, "None")
        assert ("\nReturns:\n" in docstring) != gives_nothing


EXAMPLES = {found: name for name, found in OBJECTS.items() if ">>> " in (found.__doc__ or "")}


@pytest.mark.parametrize("name", EXAMPLES.values())
def test_a_docstrings_example_runs_as_shown(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(OBJECTS[name].__doc__, {}, name, None, None)
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


def test_the_main_names_are_in_the_reference_with_an_example():
    assert {"crmac_baselines.VecRecordRegret", "crmac_agents.suite.run_suite"} <= OBJECTS.keys()
    shown = {name.rpartition(".")[2] for name in EXAMPLES.values()}
    assert {"CrmacEnv", "Scenario", "solve", "evaluate", "make_policy", "train"} <= shown


def test_help_gives_a_fields_unit_and_default():
    text = " ".join(Scenario.__doc__.split())
    assert "slot_ms: The length of a slot, T. Unit: ms. Default: `2.0`." in text


@pytest.mark.slow
def test_the_package_imports_without_docstrings():
    assert (
        run_python("-OO", "-c", "import crmac_gym; print(crmac_gym.Scenario.__doc__)") == "None\n"
    )
