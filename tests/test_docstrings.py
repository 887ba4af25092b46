"""Every public call's docstring names its arguments, says what it returns, and has an example that runs."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import forlion_jax as fl

# Users get these from a call, or subclass them, so their docstrings list attributes and not arguments.
NOT_CONSTRUCTED = (
    fl.Criterion,
    fl.Design,
    fl.Estimate,
    fl.ExactDesign,
    fl.Fit,
    fl.Gain,
    fl.Simulation,
    fl.Solution,
)


def public_calls():
    """Return every public function, class and method by name. A method that is inherited comes once."""
    exported = [getattr(fl, name) for name in fl.__all__]
    classes = [kind for kind in exported if inspect.isclass(kind) and not issubclass(kind, BaseException)]
    members = [getattr(kind, name, None) for kind in classes for name in dir(kind) if name[0] != "_"]
    calls = {call.__qualname__: call for call in [*classes, *filter(inspect.isroutine, exported + members)]}
    return calls | {f"steps.{name}": getattr(fl.steps, name) for name in fl.steps.__all__}


CALLS = public_calls()
for_every_call = pytest.mark.parametrize("name", sorted(CALLS))


def docstring(name):
    return inspect.cleandoc(CALLS[name].__doc__ or "")  # `inspect.getdoc` would take a base class's


def sections(name):
    """Return the indented text under each of a docstring's headings."""
    return dict(re.findall(r"^(\w+):\n((?: {4}.*\n|\n)+)", docstring(name) + "\n", re.M))


def entries(section):
    """Return the names that a section describes. Several may share a line."""
    return [
        name for line in re.findall(r"^ {4}(\w+(?:, \w+)*): \S", section, re.M) for name in line.split(", ")
    ]


def test_every_kind_of_call_is_found():
    assert {"fit", "Space", "Space.sets", "GLM.from_formula", "Draws.from_normal"} <= set(CALLS)
    assert {"Result.power", "ExactDesign.simulate", "steps.merge"} <= set(CALLS)
    assert set(fl.__all__) - set(CALLS) == {"DesignError", "Interrupted", "steps"}


@for_every_call
def test_the_docstring_has_its_sections_and_names_each_argument(name):
    call, text = CALLS[name], sections(name)
    assert ">>> " in text.get("Example", "")
    if call in NOT_CONSTRUCTED:
        assert entries(text.get("Attributes", ""))
        return
    signature = inspect.signature(call)
    assert sorted(entries(text.get("Args", ""))) == sorted(set(signature.parameters) - {"self"})
    assert ("Returns" in text) == (not inspect.isclass(call) and signature.return_annotation is not None)


@for_every_call
def test_the_docstring_is_valid_restructured_text(name):
    napoleon, docutils = pytest.importorskip("sphinx.ext.napoleon"), pytest.importorskip("docutils.core")
    text = str(napoleon.GoogleDocstring(docstring(name), napoleon.Config(napoleon_use_ivar=True)))
    assert ":rtype:" not in text  # napoleon takes what comes before a colon in `Returns` as a type
    docutils.publish_doctree(text, settings_overrides={"halt_level": 2})  # it raises on a warning


@pytest.mark.long
@for_every_call
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imported, report = {"fl": fl, "jax": jax, "jnp": jnp, "np": np}, []
    example = doctest.DocTestParser().get_doctest(docstring(name), imported, name, None, 0)
    failed = doctest.DocTestRunner(verbose=False).run(example, out=report.append).failed
    assert not failed, "".join(report)
