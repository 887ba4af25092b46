"""The paper's calls, line by line."""

import jax.numpy as jnp
import numpy as np
import oracle
import problems
import pytest

import forlion_jax as fl
from forlion_jax import compat

THETA = [-1.935, -0.02642, 0.0003174, -9.159, 0.06386]
BETA = [0.35, 1.50, -0.2, -0.15, 0.25, 0.4, -7.5]
NAMES = ["Vol.", "LotA", "LotB", "ESD", "Pul."]
TUNING = {"delta0": 1e-6, "epsilon": 1e-12, "delta": 0.15, "maxit": 1000, "random": True, "nram": 3}
FLIES = {
    "J": 3,
    "n_factor": [0],
    "factor_level": [[0, 200]],
    "link": "continuation",
    "reltol": 1e-8,
    **TUNING,
}
ESD = {"n_factor": [0, 2, 2, 2, 2], "factor_level": [[25, 45], *[[-1, 1]] * 4], "var_names": NAMES, **TUNING}
PRIOR = {
    "joint_Func_b": lambda x: 1 / 9e-5,
    "Lowerbounds": problems.ESD_LOWER,
    "Upperbounds": problems.ESD_UPPER,
}


def flies(x):
    return jnp.array([[1, x, x * x, 0, 0], [0, 0, 0, 1, x], [0, 0, 0, 0, 0]])


def esd(x):
    return jnp.array([*x, x[3] * x[4], 1])


def rounded(function, design, **options):
    return function(
        k_continuous=1, design_x=design.x_factor, design_p=design.p, det_design=design.det, **options
    )


@pytest.mark.parametrize("hfunc", [flies, lambda x: flies(x[0])])
def test_flies(hfunc):
    design = compat.ForLion_MLM_Optimal(
        **FLIES, hfunc=hfunc, bvec=THETA, Fi_func=compat.Fi_MLM_func, random_initial=True, nram_initial=3
    )
    assert (design.m, design.convergence) == (3, True)
    assert design.det == design["det"] == pytest.approx(54016299, rel=1e-5)
    np.testing.assert_allclose([design.min_diff, *design.x_close[:, 0]], [45.68, 103.53, 149.21], atol=0.1)
    assert "Count        X1  Allocation" in str(design)
    each = [
        compat.Fi_MLM_func(np.array(flies(x), float), THETA, "continuation").F_x
        for x in design.x_factor[:, 0]
    ]
    assert np.linalg.det(np.tensordot(design.p, each, 1)) == pytest.approx(design.det, rel=1e-5)


@pytest.mark.parametrize(("step", "efficiency"), [(0.1, 0.9999989), (20, 0.9465724)])
def test_rounding_keeps_the_papers_order(step, efficiency):
    exact = compat.MLM_Exact_Design(
        J=3,
        k_continuous=1,
        design_x=[103.53, 0, 149.2116],
        design_p=[0.3981, 0.2027, 0.3992],
        det_design=54016299,
        p=5,
        ForLion=True,
        bvec=THETA,
        delta2=1,
        L=step,
        N=3500,
        hfunc=flies,
        link="continuation",
    )
    assert exact.ni_design.tolist() == [1393, 710, 1397]
    assert exact.rel_efficiency == pytest.approx(efficiency, abs=2e-7)


def test_flies_from_draws():
    draws = problems.flies_draws().theta.matrix
    design = compat.EW_ForLion_MLM_Optimal(
        **FLIES, hfunc=flies, bvec_matrix=draws, EW_Fi_func=compat.EW_Fi_MLM_func
    )
    assert np.log(design.det) == pytest.approx(17.88828974, abs=1e-6)
    exact = compat.MLM_Exact_Design(
        3,
        1,
        [0, 103.5039, 103.2826, 149.1144],
        [0.2029, 0.3543, 0.0436, 0.3991],
        det_design=58719194,
        p=5,
        ForLion=False,
        bvec_matrix=draws,
        delta2=1,
        L=0.1,
        N=3500,
        hfunc=flies,
    )
    assert (exact.x_factor[:, 0].tolist(), exact.ni_design.tolist()) == ([0, 149.1, 103.5], [710, 1397, 1393])
    assert exact.det == pytest.approx(58718854, rel=1e-7)


def test_esd():
    design = compat.ForLion_GLM_Optimal(**ESD, hfunc=esd, bvec=BETA, link="logit", reltol=1e-7, logscale=True)
    assert (design.m, design.min_diff, design.det) == (14, 2, pytest.approx(1.268957e-05, rel=1e-5))
    options = {"p": 7, "ForLion": True, "bvec": BETA, "delta2": 0.5, "L": 0.1, "N": 500, "var_names": NAMES}
    exact = rounded(compat.GLM_Exact_Design, design, **options, hfunc=esd, link="logit")
    assert sorted(exact.ni_design) == [2, 7, 8, 17, 18, 36, 37, 43, 45, 46, 50, 58, 66, 67]
    assert exact.rel_efficiency == pytest.approx(0.999981, abs=2e-6)


def test_esd_from_a_prior_and_from_draws():
    design = compat.EW_ForLion_GLM_Optimal(**ESD, hfunc=esd, Integral_based=True, **PRIOR, reltol=1e-5)
    assert design.det == pytest.approx(4.552703e-06, rel=1e-4)
    options = {"p": 7, "ForLion": False, "Integral_based": True, "delta2": 0.5, "L": 0.1, "N": 500}
    assert rounded(compat.GLM_Exact_Design, design, **options, **PRIOR, hfunc=esd).rel_efficiency > 0.9999
    draws = problems.esd_draws().theta.matrix
    design = compat.EW_ForLion_GLM_Optimal(**ESD, hfunc=esd, Integral_based=False, b_matrix=draws)
    assert np.log(design.det) == pytest.approx(-12.37344251, abs=1e-6)


def test_loglog_is_rs_and_combinations_can_be_fixed():
    theta, allowed = np.array([1.0, 0.5, 0.3]), [[-1], [1]]
    design = compat.ForLion_GLM_Optimal(
        [0, 3],
        [[-4, 4], [-1, 1, 9]],
        xlist_fix=allowed,
        hfunc=lambda x: jnp.append(x, 1),
        bvec=theta,
        link="loglog",
    )
    rows = np.column_stack([design.x_factor, np.ones(design.m)])
    mean = np.exp(-np.exp(rows @ theta))
    weights = design.p * (mean * np.log(mean)) ** 2 / (mean * (1 - mean))
    assert np.log(design.det) == pytest.approx(oracle.log_det(rows.T * weights @ rows))
    assert set(design.x_factor[:, 1]) == {-1, 1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hfunc": lambda x: flies(x)[:2]}, "J = 3 rows"),
        ({"hfunc": lambda x: flies(x) + 1}, "the last all zeros"),
        ({"Fi_func": print}, "must be Fi_MLM_func"),
        ({"n_factor": [3]}, "`n_factor` is"),
        ({"max_it": 5}, "Did you mean 'maxit'"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(fl.DesignError, match=message):
        compat.ForLion_MLM_Optimal(**(FLIES | {"hfunc": flies, "bvec": THETA} | changes))


def test_with_every_factor_discrete_the_start_is_the_whole_list():
    rows = [[-1, -1], [-1, 0], [0, 0], [0, -1], [1, 0]]
    found = compat.ForLion_GLM_Optimal(
        [3, 3], [[-1, 0, 1]] * 2, hfunc=lambda x: jnp.array([1, x[0], x[1]]), bvec=[0, 0.1, 0.1], Xini=rows
    )
    assert found.convergence
    assert all(row in rows for row in found.x_factor.tolist())


def test_rounding_under_another_link_gets_a_message():
    model = {"hfunc": lambda x: jnp.array([1, x[0]]), "bvec": [0, 1]}
    options = {"p": 2, "ForLion": True, "delta2": 0.1, "L": 0.1, "N": 20, **model}
    for made, used, said in (
        ("logit", "probit", pytest.raises(fl.DesignError, match="same `link`")),
        ("probit", "logit", pytest.warns(UserWarning, match="same `link`")),
    ):
        found = compat.ForLion_GLM_Optimal([0], [[-5, 5]], link=made, **model)
        with said:
            compat.GLM_Exact_Design(1, found.x_factor, found.p, det_design=found.det, link=used, **options)
