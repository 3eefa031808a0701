"""What a stock does, and what is seen of it.

Importing this package switches JAX to float64. The names below are the public interface.
"""

from operating_models import backend as _backend
from operating_models.batching import select
from operating_models.checks import InputError
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.interface import OperatingModel, State, Year
from operating_models.history import History, simulate
from operating_models.monitoring import AgeSampling, IndexSampling, Monitoring
from operating_models.observations import AgeComposition, Index, Observations
from operating_models.readers.folder import StockData, bundled_stocks, load_stock
from operating_models.recruitment import (
    RecruitmentVariation,
    compensation_from_steepness,
    steepness_from_compensation,
)
from operating_models.reference_points import MaximumYield, equilibrium, maximum_yield
from operating_models.simulator import Simulator
from operating_models.stock import Fleet, Stock, Survey, Units

_backend.configure()

__all__ = [
    "AgeComposition",
    "AgeSampling",
    "Fleet",
    "History",
    "Index",
    "IndexSampling",
    "InputError",
    "InstantaneousModel",
    "MaximumYield",
    "Monitoring",
    "Observations",
    "OperatingModel",
    "RecruitmentVariation",
    "Simulator",
    "State",
    "Stock",
    "StockData",
    "Survey",
    "Units",
    "Year",
    "bundled_stocks",
    "compensation_from_steepness",
    "equilibrium",
    "load_stock",
    "maximum_yield",
    "select",
    "simulate",
    "steepness_from_compensation",
]
