"""What to catch, and how well that works. The names below are the public interface."""

from mse.projection import project

__all__ = ["project"]
