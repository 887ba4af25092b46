"""Solve one problem with discopt-doe, and print the seconds taken and then the design as CSV.

It finds exact designs, so it is asked for 12 runs, which the D-optimal weights divide.
"""

import sys
import time

from discopt.doe.linear_design import A_OPTIMAL, D_OPTIMAL, batch_design_from_basis
from discopt.doe.symbolic import SymbolicModel, basis_evaluator

COMPARTMENT = "s * (exp(-k * x) - exp(-a * x))", {"a": 4.298, "k": 0.05884, "s": 21.8}, 48
PROBLEMS = {
    "michaelis": ("V * x / (K + x)", {"V": 2, "K": 1.5}, 10, D_OPTIMAL),
    "compartment": (*COMPARTMENT, D_OPTIMAL),
    "compartment_a": (*COMPARTMENT, A_OPTIMAL),
}

formula, theta, end, criterion = PROBLEMS[sys.argv[1]]
basis = basis_evaluator(SymbolicModel(formula, tuple(theta), ("x",)), theta)
basis([1.0])  # leaves its symbolic work out of the time
began = time.perf_counter()
names = {"parameter_names": list(theta), "input_names": ["x"]}
found = batch_design_from_basis(basis, 12, **names, design_bounds={"x": (0, end)}, criterion=criterion)
print("seconds", time.perf_counter() - began)
for run in found.designs:
    print(run["x"], 1, sep=",")
