"""From observations back to a stock. The names below are the public interface."""

from estimators.catch_at_age.fitting import WarmStart, fit, fit_many, warm_start
from estimators.catch_at_age.results import Fit
from estimators.catch_at_age.settings import CatchAtAge
from estimators.catch_at_age.uncertainty import delta_method, standard_errors
from estimators.optimisers.interface import Status
from estimators.optimisers.lbfgsb import JaxoptLBFGSB
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.parameters import LogNormal, Normal, Parameter

__all__ = [
    "CatchAtAge",
    "Fit",
    "JaxoptLBFGSB",
    "LogNormal",
    "Normal",
    "Parameter",
    "PreconditionedLBFGS",
    "Status",
    "WarmStart",
    "delta_method",
    "fit",
    "fit_many",
    "standard_errors",
    "warm_start",
]
