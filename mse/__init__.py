"""What to catch, and how well that works. The names below are the public interface."""

from mse.advice.forecast import Forecast
from mse.advice.futures import Futures, futures, recruitment_draws
from mse.advice.targets import Target, f_at_spr, f_msy, rebuilding_catch, rebuilding_f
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
    "Forecast",
    "Futures",
    "LargestTac",
    "Recovery",
    "Target",
    "f_at_spr",
    "f_msy",
    "futures",
    "largest_tac",
    "project",
    "project_tac",
    "rebuilding_catch",
    "rebuilding_f",
    "recovery",
    "recruitment_draws",
    "without_size_limit",
]
