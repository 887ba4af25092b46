"""Every pair of features works and agrees with the textbook, or is refused as the docs say.

Each case has one feature of every group, so a few dozen cases hold all the pairs.
"""

import functools
import itertools
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
import textbook
from scipy import linalg, stats

import forlion_jax as fl

N, RATIO, SECOND_RATIO, BUDGET = 12, 0.7, 0.3, 33
GROUPS = {
    "model": list(textbook.FAMILIES),
    "criterion": ["D", "A", "c", "Ds", "I", "E", "G", "from_information", "compromise"],
    "theta": [None, "Draws", "bayes", "maximin", "Prior"],
    "blocks": [None, "random blocks", "split plots", "fixed blocks", "several groupings"],
    "earlier": [None, "existing", "earlier blocks"],
    "region": [None, "constraints", "capacities"],
    **{name: [None, name] for name in ["prior_information", "known", "simplify", "budget"]},
    **{name: [None, name] for name in ["given", "shared", "max_settings", "max_replicates"]},
}
# The reason in the error, for each pair that is refused.
REFUSED = {
    frozenset(pair): reason
    for firsts, seconds, reason in [
        (["Custom"], ["I", "G"], "has no mean"),
        (["Custom"], GROUPS["blocks"][1:], "Blocks shift a run's mean"),
        (["Population"], GROUPS["blocks"][1:], "the subjects are the blocks"),
        (["budget"], ["capacities"], "does not go with capacities"),
        (["compromise"], ["fixed blocks"], "absorb each model's intercept"),
    ]
    for pair in itertools.product(firsts, seconds)
}
# These models take no blocks, so earlier runs lose theirs, with a warning.
WARNED = {frozenset([model, "earlier blocks"]) for model in ["Custom", "Population"]}
EARLIER = pd.DataFrame({"run": range(4), "a": [-1, -1, 1, 1], "x": [0, 1, 0, 2], "z": [1, 0.5, 1, 0.5]})
GIVEN = [0, 2, 1, 0] * 3


def cost(x):
    return 2 + x[1] + x[0] / 2


def pairs_in(features):
    return {frozenset(pair) for pair in itertools.combinations(filter(None, features), 2)}


def every_pair():
    groups = itertools.combinations(GROUPS.values(), 2)
    return {frozenset(pair) for both in groups for pair in itertools.product(*both) if all(pair)}


def covering_cases():
    """Begin each case with a pair that no case has yet, and add the features that bring most others."""
    left, cases = every_pair() - {*REFUSED, *WARNED}, []
    for first in [*itertools.product(GROUPS["model"], GROUPS["criterion"]), *sorted(map(sorted, left))]:
        if frozenset(first) not in left:
            continue
        case = list(first)
        for features in (features for features in GROUPS.values() if not {*features} & {*first}):
            allowed = [name for name in features if not pairs_in([*case, name]) & {*REFUSED, *WARNED}]
            case.append(max(allowed, key=lambda name: len(pairs_in([*case, name]) & left)))
        left -= pairs_in(case)
        cases.append(tuple(filter(None, case)))
    return cases


class Case:
    def __init__(self, features):
        self.features = features = {*features}
        self.family = textbook.FAMILIES[next(iter(features & {*GROUPS["model"]}), "GLM")]
        self.criterion = next(iter(features & {*GROUPS["criterion"]}), "D")
        self.robust = next(iter(features & {"bayes", "maximin"}), "expected")
        self.candidates = oracle.lattice(*(factor.levels for factor in textbook.FACTORS.values()))
        self.space = fl.Space(textbook.FACTORS)
        if "constraints" in features:
            self.space = fl.Space(textbook.FACTORS, constraints="a + x * z <= 2.5")
            self.candidates = self.candidates[
                self.candidates[:, 0] + self.candidates[:, 1:].prod(axis=1) <= 2.5
            ]
        if "capacities" in features:
            self.space = fl.Space.from_table(
                pd.DataFrame(self.candidates, columns=[*"axz"]).assign(most=4), "most"
            )
        self.model = self.family.model(self.space, ["a"] * ("known" in features))
        self.names = [name for name in self.family.theta if name != "a" or "known" not in features]
        self.estimated = np.isin(list(self.family.theta), self.names)
        self.ratio = (
            np.inf if "fixed blocks" in features else RATIO if features & {*GROUPS["blocks"]} else 1.0
        )
        self.theta, self.draws, self.shares = self.values_of_theta()
        self.conditions = {"n": N}
        if features & {*GROUPS["earlier"]}:
            in_blocks = "earlier blocks" in features
            self.conditions["existing"] = EARLIER.assign(block=[7, 7, 9, 9]) if in_blocks else EARLIER
        if "budget" in features:
            self.conditions |= {"cost": "2 + x + a / 2", "budget": BUDGET}
        if "prior_information" in features:
            self.conditions["prior_information"] = {"x:z": 0.8}

    def values_of_theta(self):
        theta = self.family.theta
        if "Prior" in self.features:
            nodes, shares = np.polynomial.legendre.leggauss(12)
            given, slopes = fl.Prior(theta | {"x:z": stats.uniform(0.5, 0.4)}), 0.7 + 0.2 * nodes
        elif self.features & {"Draws", "bayes", "maximin"}:
            slopes, shares = [0.5, 1.0], np.ones(2)
            given = fl.Draws(pd.DataFrame([theta | {"x:z": slope} for slope in slopes]))
        else:
            given, slopes, shares = theta, [theta["x:z"]], np.ones(1)
        draws = np.array([list((theta | {"x:z": slope}).values()) for slope in slopes])
        return given, draws, shares / shares.sum()

    def argument(self, name):
        return {
            "c": fl.COptimality("x:z"),
            "Ds": fl.DsOptimality([name for name in self.names if name in ("a", "x:z")]),
            "from_information": fl.Criterion.from_information(
                lambda m: jnp.trace(jnp.linalg.inv(m @ m)) ** -0.5
            ),
        }.get(name, name)

    def optimal(self, criterion):
        options = {
            "criterion": self.argument(criterion),
            "robust": self.robust,
            "tol": 1e-4,
            **self.conditions,
        }
        return fl.optimal_design(self.model, self.space, self.theta, **options)

    def exact(self):
        features, is_compromise = self.features, self.criterion == "compromise"
        design = fl.compromise([*map(self.optimal, "DA")]) if is_compromise else self.optimal(self.criterion)
        self.design = design.simplify(0.9) if "simplify" in features else design
        options = {"given": {"x": GIVEN}, "shared": ["z"], "max_settings": 6, "max_replicates": 5}
        options = {name: value for name, value in options.items() if name in features}
        self.blocks = None
        if features & {*GROUPS["blocks"][1:]}:
            self.blocks = fl.Blocks(
                4 if "split plots" not in features else 2, self.ratio, ["a"] * ("split plots" in features)
            )
        if "several groupings" in features:
            options["blocks"] = [self.blocks, fl.Blocks(2, SECOND_RATIO, "a")]
        options = {"blocks": self.blocks, "budget": self.conditions.get("budget")} | options
        return fl.exact_design(self.design, N, effort=0.02, **options)

    def amount(self, sheet):
        """What the information is for each of: all the runs, or all the money."""
        earlier = EARLIER[[*"axz"]].to_numpy()[: 4 * ("existing" in self.conditions)]
        if "budget" not in self.features:
            return N + len(earlier)
        is_relative = self.features & {"existing", "earlier blocks", "prior_information"}
        return (BUDGET if is_relative else cost(sheet[[*"axz"]].to_numpy().T).sum()) + cost(earlier.T).sum()

    def matrices(self, sheet):
        """The information for each of all the runs, under each draw."""
        points = sheet[[*"axz"]].to_numpy(float)
        blocks, ratio = sheet["block"].to_numpy() if "block" in sheet else np.full(len(sheet), -1), self.ratio
        second = sheet.get("block2")
        if "existing" in self.conditions:
            earlier = self.conditions["existing"].get("block", np.full(4, 9 if "block" in sheet else -1))
            points, blocks = np.vstack([points, EARLIER[[*"axz"]]]), np.append(blocks, earlier)
            second = None if second is None else np.append(second, earlier)
        prior = np.diag([0.8 * (name == "x:z") for name in self.names]) * (
            "prior_information" in self.features
        )
        whole = (textbook.information(self.family, theta, points, blocks, ratio) for theta in self.draws)
        if second is not None:
            groupings = [(blocks, ratio), (np.asarray(second), SECOND_RATIO)]
            whole = (textbook.in_groupings(self.family, theta, points, groupings) for theta in self.draws)
        return np.array(
            [matrix[self.estimated][:, self.estimated] + prior for matrix in whole]
        ) / self.amount(sheet)

    def value(self, criterion, matrix, draws, shares):
        """The criterion's value for one matrix, on the parameters that no fixed block absorbs."""
        is_absorbed = ["Intercept" in name and self.ratio == np.inf for name in self.names]
        absorbed = np.array(is_absorbed, float)[:, None] * ("Choice" not in self.features)
        left = linalg.null_space(absorbed.T)
        reduced = left.T @ matrix @ left
        covariance = left @ np.linalg.pinv(reduced, hermitian=True, rtol=1e-9) @ left.T
        if criterion in "IG":
            at_points = [functools.partial(self.family.mean, point) for point in self.candidates]
            means = [[textbook.jacobian(mean, theta) for theta in draws] for mean in at_points]
            rows = np.array(means)[..., self.estimated] * np.sqrt(shares)[:, None, None]
            flat = rows.reshape(-1, len(self.names))
            centred = rows - rows @ absorbed @ np.linalg.pinv(flat @ absorbed) @ flat
            variances = np.einsum("ndrp,pq,ndrq->n", centred, covariance, centred)
            return variances.mean() if criterion == "I" else variances.max()
        chosen, values = np.isin(self.names, ["a", "x:z"]), np.linalg.eigvalsh(reduced)
        return {
            "D": lambda: np.log(values).sum(),
            "A": lambda: (1 / values).sum(),
            "c": lambda: covariance[(j := self.names.index("x:z")), j],
            "Ds": lambda: -oracle.log_det(covariance[chosen][:, chosen]),
            "E": values.min,
            "from_information": lambda: (values**-2.0).sum() ** -0.5,
        }[criterion]()

    def pooled_value(self, criterion, matrices):
        if self.robust == "expected":
            return self.value(criterion, np.tensordot(self.shares, matrices, 1), self.draws, self.shares)
        return np.mean(
            [self.value(criterion, m, [theta], [1]) for m, theta in zip(matrices, self.draws, strict=True)]
        )


def check_rules(case, sheet):
    features, counts = case.features, sheet.groupby([*"axz"]).size()
    assert len(sheet) == N
    assert {*counts.index} <= {*map(tuple, case.candidates)}
    assert counts.max() <= (4 if "capacities" in features else 5 if "max_replicates" in features else N)
    assert len(counts) <= 6 or "max_settings" not in features
    assert sheet.z.nunique() == 1 or "shared" not in features
    assert sorted(sheet.x) == sorted(GIVEN) or "given" not in features
    assert "split plots" not in features or (sheet.groupby("block").a.nunique() == 1).all()
    assert "several groupings" not in features or (sheet.groupby("block2").a.nunique() == 1).all()
    assert "budget" not in features or cost(sheet[[*"axz"]].to_numpy().T).sum() <= BUDGET
    assert case.blocks is None or (sheet.groupby("block").size() == case.blocks.size).all()


@pytest.mark.slow
@pytest.mark.parametrize("features", covering_cases(), ids="-".join)
def test_they_agree_with_the_textbook(features, tmp_path):
    exact = (case := Case(features)).exact()
    check_rules(case, sheet := exact.run_sheet())
    matrices = case.matrices(sheet)
    np.testing.assert_allclose(
        exact.information, np.tensordot(case.shares, matrices, 1), rtol=1e-5, atol=1e-7
    )
    for criterion, one in (
        zip("DA", map(exact.for_aim, [0, 1]), strict=True)
        if exact.aims is not None
        else [(case.criterion, exact)]
    ):
        if case.robust == "maximin":
            assert one.value == pytest.approx(one.efficiencies().min(), rel=2e-3)
        else:
            assert one.value == pytest.approx(case.pooled_value(criterion, matrices), rel=1e-5, abs=1e-7)
    if "Prior" not in features:
        runs, j = case.amount(sheet), case.names.index("x:z")
        errors = [np.sqrt(np.linalg.pinv(runs * matrix, rtol=1e-9)[j, j]) for matrix in matrices]
        found = one.standard_errors(target="x:z", sigma=1 if "Linear" in features else None)
        assert found == pytest.approx(min(errors), rel=1e-5)  # the lower median of one or two

    exact.save(path := tmp_path / "design.json")
    code = {"criterion": exact.criterion} if case.criterion == "from_information" else {}
    loaded = fl.load(path, model=case.model if case.family.is_code else None, **code)
    assert str(loaded) == str(exact)
    assert loaded.run_sheet().equals(sheet)
    assert fl.efficiency(exact, loaded) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", textbook.FAMILIES)
def test_every_kind_of_model_has_its_information_divided_by_the_cost(name):
    family, space = textbook.FAMILIES[name], fl.Space(textbook.FACTORS)
    points = oracle.lattice(*(factor.levels for factor in textbook.FACTORS.values()))
    shares = np.ones(len(points))
    scored = fl.evaluate(family.model(space, []), space, family.theta, points, shares, cost="1 + 3 * x")
    theta = np.array(list(family.theta.values()))
    whole = textbook.information(family, theta, points, np.full(len(points), -1), 1.0)
    np.testing.assert_allclose(scored.information, whole / (1 + 3 * points[:, 1]).sum(), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("criterion", ["D", "E", "G"])
def test_rules_that_no_design_keeps_are_refused_under_any_criterion(criterion):
    space = fl.Space({"a": fl.Discrete([-1, 1]), "x": fl.Discrete([0, 1, 2])})
    design = fl.optimal_design(fl.Linear.from_formula("a + x", space), space, criterion=criterion)
    with pytest.raises(fl.DesignError, match="No design of 7 runs was found that keeps"):
        fl.exact_design(design, 7, given={"x": [0] * 5 + [1, 2]}, max_replicates=2, effort=0.02)


@pytest.mark.parametrize("pair", sorted(map(sorted, REFUSED)), ids="-".join)
def test_a_pair_that_is_refused_gets_its_reason(pair):
    with pytest.raises(fl.DesignError, match=REFUSED[frozenset(pair)]):
        Case(pair).exact()


@pytest.mark.parametrize("pair", sorted(map(sorted, WARNED)), ids="-".join)
def test_earlier_blocks_that_a_model_cannot_have_get_a_warning(pair):
    with pytest.warns(UserWarning, match="count as independent"):
        design = Case(pair).optimal("D")
    assert design.value == pytest.approx(Case([*pair[:1], "existing"]).optimal("D").value)


def test_the_cases_hold_every_pair_and_the_docs_list_the_others():
    covered = set().union(*map(pairs_in, covering_cases()))
    assert covered | {*REFUSED, *WARNED} == every_pair()
    page = (Path(__file__).parents[2] / "docs" / "reference" / "combinations.md").read_text("utf-8")
    features, exceptions = (
        re.findall(r"^\| (.*?) \| (.*?) \|", part, re.M)[2:] for part in page.split("\n## ")[1:3]
    )
    cells = [
        [re.findall(r"[\w ]+", cell.replace(", ", ",")) for cell in row] for row in [*features, *exceptions]
    ]
    assert {name for _, names in cells[: len(features)] for name in names} == set().union(*every_pair())
    listed = {frozenset(pair) for row in cells[len(features) :] for pair in itertools.product(*row)}
    assert listed == {*REFUSED, *WARNED}
