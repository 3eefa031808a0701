"""From observations back to a stock. The names below are the public interface."""

from estimators.catch_at_age.estimator import CatchAtAge
from estimators.catch_at_age.ramp import BiasRamp
from estimators.catch_at_age.selectivity import Selectivity
from estimators.conformance import check_estimator
from estimators.diagnostics.peels import Hindcast, Retrospective, hindcast, retrospective
from estimators.diagnostics.refits import Jitter, jitter, leave_one_out, likelihood_profile
from estimators.diagnostics.residuals import residuals, runs_test
from estimators.diagnostics.self_testing import SelfTest, self_test
from estimators.diagnostics.separability import Separability, separability
from estimators.fitting import find_minima, fit, fit_many, warm_start
from estimators.interface import Estimator, WarmStart
from estimators.mcmc.chains import Chains
from estimators.mcmc.nuts import sample_posterior, sample_posteriors
from estimators.minima import Minima
from estimators.optimisers.interface import Box, Status
from estimators.optimisers.lbfgsb import JaxoptLBFGSB
from estimators.optimisers.preconditioned import PreconditionedLBFGS
from estimators.own.estimator import OwnEstimator
from estimators.parameters import InverseGamma, LogNormal, Normal, Parameter
from estimators.production.estimator import Production
from estimators.results import Fit
from estimators.roles import Role
from estimators.smooth.delta_method import delta_method, standard_errors
from estimators.smooth.interface import SmoothEstimator
from estimators.smooth.objective import EstimatedPopulation, SmoothObjective
from estimators.state_space.estimator import StateSpace
from estimators.stock_reduction.estimator import StockReduction
from estimators.stock_reduction.sampling import Resampling, stochastic_sra
from estimators.stock_reduction.search import ProfileInterval, StockReductionFit, profile_interval
from estimators.vpa.after_tuning import bootstrap, vpa_benchmarks
from estimators.vpa.estimator import VirtualPopulation

__all__ = [
    "BiasRamp",
    "Box",
    "CatchAtAge",
    "Chains",
    "EstimatedPopulation",
    "Estimator",
    "Fit",
    "Hindcast",
    "InverseGamma",
    "JaxoptLBFGSB",
    "Jitter",
    "LogNormal",
    "Minima",
    "Normal",
    "OwnEstimator",
    "Parameter",
    "PreconditionedLBFGS",
    "Production",
    "ProfileInterval",
    "Resampling",
    "Retrospective",
    "Role",
    "Selectivity",
    "SelfTest",
    "Separability",
    "SmoothEstimator",
    "SmoothObjective",
    "StateSpace",
    "Status",
    "StockReduction",
    "StockReductionFit",
    "VirtualPopulation",
    "WarmStart",
    "bootstrap",
    "check_estimator",
    "delta_method",
    "find_minima",
    "fit",
    "fit_many",
    "hindcast",
    "jitter",
    "leave_one_out",
    "likelihood_profile",
    "profile_interval",
    "residuals",
    "retrospective",
    "runs_test",
    "sample_posterior",
    "sample_posteriors",
    "self_test",
    "separability",
    "standard_errors",
    "stochastic_sra",
    "vpa_benchmarks",
    "warm_start",
]
