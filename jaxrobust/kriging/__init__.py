"""Kriging (Gaussian process regression) as pure functions over an immutable `Model`."""

from jaxrobust._statement import latin_hypercube, sobol
from jaxrobust.kriging._compound_kernels import Levelled, MainEffects, Ridge, is_stationary
from jaxrobust.kriging._family import Family
from jaxrobust.kriging._fit import fit
from jaxrobust.kriging._hyperparameters import Assumptions, Hyper, Sample
from jaxrobust.kriging._integrated import (
    Integrated,
    integrate,
    integrate_normal,
    integrated_covariance,
    integrated_moments,
)
from jaxrobust.kriging._kernels import Blend, Gaussian, Kernel, Matern32, Matern52, PowerExponential, squared_distances
from jaxrobust.kriging._model import Model, condition
from jaxrobust.kriging._paths import Paths, sample_paths
from jaxrobust.kriging._posterior import covariance, leave_one_out, log_likelihood, predict
from jaxrobust.kriging._prior import TRENDS, Prior
from jaxrobust.kriging._reduction import variance_after, variance_reduction
from jaxrobust.kriging._scale_prior import MANY_INPUTS
from jaxrobust.kriging._shared import Components, Responses, SharedFamily, principal_components
from jaxrobust.kriging._update import update
from jaxrobust.kriging._warp import BOTH_TAILS, HIGH_TAIL, STRENGTHS, Warp, linear_warp

__all__ = [
    "Blend",
    "Gaussian",
    "Integrated",
    "Kernel",
    "MainEffects",
    "Matern32",
    "Matern52",
    "Model",
    "PowerExponential",
    "Ridge",
    "condition",
    "covariance",
    "fit",
    "integrate",
    "integrate_normal",
    "integrated_covariance",
    "integrated_moments",
    "is_stationary",
    "latin_hypercube",
    "leave_one_out",
    "log_likelihood",
    "predict",
    "sample_paths",
    "sobol",
    "update",
    "variance_after",
    "variance_reduction",
]
