"""Optimal experimental designs with continuous and discrete factors: the ForLion method on JAX.

The names exported here are the whole public interface.
"""

from . import steps
from .api.compromise import compromise
from .api.exact import exact_design
from .api.fit import fit
from .api.guess import guess_theta
from .api.information import information
from .api.learning.adaptive import Adaptive
from .api.learning.discriminate import discriminate
from .api.learning.estimate import Estimate, estimate, sample
from .api.learning.gain import Gain, information_gain
from .api.learning.gain_design import gain_design
from .api.method import ForLion
from .api.optimal import optimal_design
from .api.results.approximate import Design
from .api.results.exact import ExactDesign
from .api.results.fitted import Fit
from .api.results.load import load
from .api.results.simulation import Simulation
from .api.rounding import plot_rounding
from .api.score import efficiency, evaluate
from .api.solve import Solution, solve
from .api.tables import read_table, write_table
from .backend.cache import enable_compilation_cache
from .base.errors import DesignError, Interrupted
from .criteria.base import Criterion
from .criteria.kinds.parameters import DsOptimality
from .criteria.kinds.prediction import IOptimality
from .criteria.kinds.quantity import COptimality
from .models.families.choice import Choice
from .models.families.custom import Custom
from .models.families.glm import GLM
from .models.families.likelihood import Likelihood
from .models.families.linear import Linear
from .models.families.mlm import MLM
from .models.families.nonlinear import Nonlinear
from .models.families.population import Population
from .parameters.draws import Draws
from .parameters.prior import Prior
from .space.factors import Continuous, Discrete, Times
from .space.space import Space
from .study.blocks import Blocks

__version__ = "0.1.0"

__all__ = [
    "GLM",
    "MLM",
    "Adaptive",
    "Blocks",
    "COptimality",
    "Choice",
    "Continuous",
    "Criterion",
    "Custom",
    "Design",
    "DesignError",
    "Discrete",
    "Draws",
    "DsOptimality",
    "Estimate",
    "ExactDesign",
    "Fit",
    "ForLion",
    "Gain",
    "IOptimality",
    "Interrupted",
    "Likelihood",
    "Linear",
    "Nonlinear",
    "Population",
    "Prior",
    "Simulation",
    "Solution",
    "Space",
    "Times",
    "compromise",
    "discriminate",
    "efficiency",
    "enable_compilation_cache",
    "estimate",
    "evaluate",
    "exact_design",
    "fit",
    "gain_design",
    "guess_theta",
    "information",
    "information_gain",
    "load",
    "optimal_design",
    "plot_rounding",
    "read_table",
    "sample",
    "solve",
    "steps",
    "write_table",
]
