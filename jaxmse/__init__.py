"""Every public name of jaxmse, so that `import jaxmse` is all that a program needs."""

from typing import Any

from jaxmse import shadowing  # noqa: F401 - it must come before the packages that it checks

# isort: split
import estimators
import experiments
import mse
import operating_models
from estimators import *  # noqa: F403
from mse import *  # noqa: F403
from operating_models import *  # noqa: F403

__all__ = [*operating_models.__all__, *estimators.__all__, *mse.__all__, *experiments.__all__]


def __getattr__(name: str) -> Any:
    """Import a name of `experiments` on first use, since it may bring Matplotlib with it."""
    if name not in experiments.__all__:
        raise AttributeError(f"module 'jaxmse' has no attribute {name!r}")
    return getattr(experiments, name)


def __dir__() -> list[str]:
    return __all__
