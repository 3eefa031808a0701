"""What to catch, and how well that works. The names below are the public interface."""

from mse.advice.category_3_advice import category_3_advice, length_indicators
from mse.advice.forecast import Forecast
from mse.advice.futures import Futures, futures, recruitment_draws
from mse.advice.targets import Target, f_at_spr, f_msy, rebuilding_catch, rebuilding_f
from mse.conditioned import closed_loop_of, forecast_of
from mse.errors import YearlyError
from mse.evaluation.comparison import Performance
from mse.evaluation.grids import Grid, run_grid
from mse.evaluation.metrics import Metric, standard_metrics
from mse.evaluation.periods import period_table
from mse.evaluation.tuning import Tuned, Tuning, tune
from mse.loop.closed_loop import ClosedLoop
from mse.loop.fishery import Fishery
from mse.loop.process import Process
from mse.loop.reporting import Reporting
from mse.loop.resampling import ResampledYears
from mse.loop.running import run_procedures
from mse.loop.trajectories import Trajectories
from mse.procedures.advice import Advice
from mse.procedures.estimate import Estimate
from mse.procedures.information import Information
from mse.procedures.procedure import PerfectInformation, Procedure, Rule, Shortcut
from mse.procedures.short_term import ShortTermForecast
from mse.projection import project
from mse.rebuilding import (
    LargestTac,
    Recovery,
    largest_tac,
    project_tac,
    recovery,
    without_size_limit,
)
from mse.stochastic_points.long_run import LongRun, StochasticPoints
from mse.stochastic_points.summaries import f_at_risk, msy_range

__all__ = [
    "Advice",
    "ClosedLoop",
    "Estimate",
    "Fishery",
    "Forecast",
    "Futures",
    "Grid",
    "Information",
    "LargestTac",
    "LongRun",
    "Metric",
    "PerfectInformation",
    "Performance",
    "Procedure",
    "Process",
    "Recovery",
    "Reporting",
    "ResampledYears",
    "Rule",
    "ShortTermForecast",
    "Shortcut",
    "StochasticPoints",
    "Target",
    "Trajectories",
    "Tuned",
    "Tuning",
    "YearlyError",
    "category_3_advice",
    "closed_loop_of",
    "f_at_risk",
    "f_at_spr",
    "f_msy",
    "forecast_of",
    "futures",
    "largest_tac",
    "length_indicators",
    "msy_range",
    "period_table",
    "project",
    "project_tac",
    "rebuilding_catch",
    "rebuilding_f",
    "recovery",
    "recruitment_draws",
    "run_grid",
    "run_procedures",
    "standard_metrics",
    "tune",
    "without_size_limit",
]
