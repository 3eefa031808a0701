"""From observations back to a stock. The names below are the public interface."""

from estimators.catch_at_age.fitting import WarmStart, warm_start
from estimators.catch_at_age.settings import CatchAtAge
from estimators.catch_at_age.uncertainty import delta_method, standard_errors
from estimators.fitting import fit, fit_many
from estimators.optimisers.interface import Status
from estimators.optimisers.lbfgsb import JaxoptLBFGSB
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.parameters import LogNormal, Normal, Parameter
from estimators.results import Fit
from estimators.stock_reduction.sampling import Posterior, stochastic_sra
from estimators.stock_reduction.search import ProfileInterval, StockReductionFit, profile_interval
from estimators.stock_reduction.settings import StockReduction

__all__ = [
    "CatchAtAge",
    "Fit",
    "JaxoptLBFGSB",
    "LogNormal",
    "Normal",
    "Parameter",
    "Posterior",
    "PreconditionedLBFGS",
    "ProfileInterval",
    "Status",
    "StockReduction",
    "StockReductionFit",
    "WarmStart",
    "delta_method",
    "fit",
    "fit_many",
    "profile_interval",
    "standard_errors",
    "stochastic_sra",
    "warm_start",
]
