"""Every name and argument of a release is still there. Each file in `data` is that release's index."""

import functools
import inspect
import re
from pathlib import Path

import pytest

import forlion_jax as fl

INDEXES = sorted((Path(__file__).parent / "data").glob("interface_*.md"))
OWNERS = {"Both kinds of design": ["Design", "ExactDesign"]}


def released():
    """Each is a class's name or None, and a call or an attribute as the index spells it."""
    for line in "".join(path.read_text(encoding="utf-8") for path in INDEXES).splitlines():
        first, *others = [cell.strip() for cell in line.split("|")[1:-1]] or [""]
        if first.startswith("`steps`:"):
            names = re.findall("`(.*?)`", first)[1:]
            yield from ((None, f"steps.{name}(problem, points, weights)") for name in names)
            continue
        if first.startswith("`init("):  # the methods of the row above, and what they return
            yield from (("ForLion", call) for call in re.findall("`(.*?)`", first))
            owners = ["State"]
        elif "(" in first:
            calls = re.findall("`(.*?)`", first)
            yield from ((None, call) for call in calls)
            owners = [calls[0].partition("(")[0]] * calls[0][0].isupper()
        else:
            owners = OWNERS.get(first, re.findall("`(.*?)`", first))
        members = re.findall("`(.*?)`", re.sub(r", (whose|as|if) .*?(;|$)", "", " ".join(others)))
        yield from ((owner, member) for owner in owners for member in members)


@functools.cache
def instances():
    """Those whose attributes are set on each one, or whose class is not exported."""
    space, states = fl.Space({"x": fl.Continuous(0, 1)}), []
    model = fl.GLM.from_formula("x", space, "identity")
    design = fl.optimal_design(model, space, [0, 1], callback=states.append)
    return {
        "Fit": fl.fit(model, space, {"x": [0, 0.5, 1], "y": [1.0, 3, 4]}, "y"),
        "Simulation": fl.exact_design(design, 6).simulate(5, sigma=1),
        "State": states[0],
    }


@pytest.mark.parametrize(("owner", "spelt"), sorted(set(released()), key=str))
def test_it_is_still_there(owner, spelt):
    name, called, arguments = spelt.partition("(")
    if not called and owner in ("Fit", "Simulation", "State"):
        assert hasattr(instances()[owner], name)
        return
    found = getattr(fl, owner) if owner else fl
    if not called:
        fields = {field for kind in found.__mro__ for field in inspect.get_annotations(kind)}
        assert name in {*dir(found), *fields}
        return
    for part in name.split("."):
        found = getattr(found, part)
    then = list(inspect.signature(eval(f"lambda {arguments[:-1]}: None")).parameters.values())
    now = [
        p.replace(annotation=p.empty)
        for p in inspect.signature(found).parameters.values()
        if p.name != "self"
    ]
    # An argument that was needed may have gained a default.
    pairs = zip(now, then, strict=False)
    assert [p.replace(default=p.empty) if old.default is p.empty else p for p, old in pairs] == then
    assert all(p.default is not p.empty for p in now[len(then) :])
