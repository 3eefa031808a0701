"""What a stock does, and what is seen of it.

Importing this package switches JAX to float64. The names below are the public interface.
"""

import jax as _jax

from operating_models.assessed.conditioned import ConditionedModel
from operating_models.assessed.stock_data import Conditioned, StockData
from operating_models.assessed.table_records import discard_records
from operating_models.benchmarks.calibration import calibrate
from operating_models.benchmarks.demography import (
    Demography,
    demography,
    demography_draws,
    generation_time,
)
from operating_models.benchmarks.per_recruit_points import (
    PerRecruit,
    ReferencePoints,
    per_recruit,
    reference_points,
)
from operating_models.benchmarks.yields import MaximumYield, equilibrium, maximum_yield
from operating_models.checks import InputError
from operating_models.dynamics.custom import CustomModel
from operating_models.dynamics.discrete import DiscreteModel
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.interface import OperatingModel, State, Year
from operating_models.dynamics.predation import Predation
from operating_models.dynamics.recruitment import (
    FutureRecruitment,
    RecruitmentVariation,
    compensation_from_steepness,
    steepness_from_compensation,
)
from operating_models.engine.batching import select
from operating_models.engine.xla_options import compiler_options
from operating_models.gears import Fleet, Survey
from operating_models.history import History, simulate
from operating_models.observation.ages import AgeComposition, AgeSampling
from operating_models.observation.discards import (
    DiscardAges,
    DiscardAgeSampling,
    Discards,
    DiscardSampling,
)
from operating_models.observation.error_patterns import IndexCorrelation
from operating_models.observation.index import Index, IndexSampling
from operating_models.observation.lengths import LengthSampling
from operating_models.observation.monitoring import Monitoring
from operating_models.observation.observations import Observations
from operating_models.observation.outside_f import OutsideF, OutsideFSampling
from operating_models.observation.records import Records, RecordSampling
from operating_models.observation.sampling import Calendar
from operating_models.observation.tags import Tags
from operating_models.readers.loading import bundled_stocks, load_stock, stock_from_tables
from operating_models.simulator import Simulator
from operating_models.stock import Stock, Units

_jax.config.update("jax_enable_x64", True)

__all__ = [
    "AgeComposition",
    "AgeSampling",
    "Calendar",
    "Conditioned",
    "ConditionedModel",
    "CustomModel",
    "Demography",
    "DiscardAgeSampling",
    "DiscardAges",
    "DiscardSampling",
    "Discards",
    "DiscreteModel",
    "Fleet",
    "FutureRecruitment",
    "History",
    "Index",
    "IndexCorrelation",
    "IndexSampling",
    "InputError",
    "InstantaneousModel",
    "LengthSampling",
    "MaximumYield",
    "Monitoring",
    "Observations",
    "OperatingModel",
    "OutsideF",
    "OutsideFSampling",
    "PerRecruit",
    "Predation",
    "RecordSampling",
    "Records",
    "RecruitmentVariation",
    "ReferencePoints",
    "Simulator",
    "State",
    "Stock",
    "StockData",
    "Survey",
    "Tags",
    "Units",
    "Year",
    "bundled_stocks",
    "calibrate",
    "compensation_from_steepness",
    "compiler_options",
    "demography",
    "demography_draws",
    "discard_records",
    "equilibrium",
    "generation_time",
    "load_stock",
    "maximum_yield",
    "per_recruit",
    "reference_points",
    "select",
    "simulate",
    "steepness_from_compensation",
    "stock_from_tables",
]
