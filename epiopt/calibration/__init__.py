"""Estimating a model's parameters from data."""

from epiopt.calibration.fitting import fit
from epiopt.calibration.result import Fit

__all__ = ["Fit", "fit"]
