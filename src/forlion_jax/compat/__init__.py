"""The functions of R's ForLion package, with its names. docs/recipes/from-r.md has the differences."""

from .exact import GLM_Exact_Design, MLM_Exact_Design
from .fisher import EW_Fi_MLM_func, Fi_MLM_func
from .optimal import EW_ForLion_GLM_Optimal, EW_ForLion_MLM_Optimal, ForLion_GLM_Optimal, ForLion_MLM_Optimal

__all__ = [
    "EW_Fi_MLM_func",
    "EW_ForLion_GLM_Optimal",
    "EW_ForLion_MLM_Optimal",
    "Fi_MLM_func",
    "ForLion_GLM_Optimal",
    "ForLion_MLM_Optimal",
    "GLM_Exact_Design",
    "MLM_Exact_Design",
]
