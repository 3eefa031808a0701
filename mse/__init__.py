"""What to catch, and how well that works. The names below are the public interface."""

from mse.advice.forecast import Forecast
from mse.advice.futures import Futures, futures, recruitment_draws
from mse.advice.targets import Target, f_at_spr, f_msy, rebuilding_catch, rebuilding_f
from mse.conditioned import closed_loop_of, forecast_of
from mse.errors import YearlyError
from mse.evaluation.comparison import Performance
from mse.evaluation.metrics import Metric, standard_metrics
from mse.evaluation.tuning import Tuned, Tuning, tune
from mse.loop.closed_loop import ClosedLoop
from mse.loop.running import run_procedures
from mse.loop.trajectories import Trajectories
from mse.procedures.estimate import Estimate
from mse.procedures.information import Information
from mse.procedures.procedure import Advice, PerfectInformation, Procedure, Rule, Shortcut
from mse.projection import project
from mse.rebuilding import (
    LargestTac,
    Recovery,
    largest_tac,
    project_tac,
    recovery,
    without_size_limit,
)

__all__ = [
    "Advice",
    "ClosedLoop",
    "Estimate",
    "Forecast",
    "Futures",
    "Information",
    "LargestTac",
    "Metric",
    "PerfectInformation",
    "Performance",
    "Procedure",
    "Recovery",
    "Rule",
    "Shortcut",
    "Target",
    "Trajectories",
    "Tuned",
    "Tuning",
    "YearlyError",
    "closed_loop_of",
    "f_at_spr",
    "f_msy",
    "forecast_of",
    "futures",
    "largest_tac",
    "project",
    "project_tac",
    "rebuilding_catch",
    "rebuilding_f",
    "recovery",
    "recruitment_draws",
    "run_procedures",
    "standard_metrics",
    "tune",
    "without_size_limit",
]
