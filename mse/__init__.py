"""What to catch, and how well that works. The names below are the public interface."""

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
    "LargestTac",
    "Recovery",
    "largest_tac",
    "project",
    "project_tac",
    "recovery",
    "without_size_limit",
]
