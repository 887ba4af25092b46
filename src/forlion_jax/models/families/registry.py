"""The families of models, by the name that configs and saved designs give them."""

from . import choice, glm, likelihood, linear, mlm, nonlinear, population
from .family import Family

FAMILIES: dict[str, Family] = {
    "linear": linear.FAMILY,
    "glm": glm.FAMILY,
    "mlm": mlm.FAMILY,
    "nonlinear": nonlinear.FAMILY,
    "population": population.FAMILY,
    "choice": choice.FAMILY,
    "gamma": glm.DISPERSED_FAMILY,
    "negative_binomial": glm.DISPERSED_FAMILY,
    "exponential": likelihood.SURVIVAL_FAMILY,
    "weibull": likelihood.SURVIVAL_FAMILY,
}
