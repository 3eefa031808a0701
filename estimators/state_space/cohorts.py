"""One year's step on the log scale, for NumPy or JAX.

It is the step of `operating_models.dynamics.instantaneous`, so density-dependent deaths, fishing
and other deaths all act together.
"""

from typing import Any, NamedTuple

from estimators.state_space.design import ALIVE, CAUGHT
from operating_models.compiling import numpy_for
from operating_models.dynamics.instantaneous import decline, log1p_ratio


class Biology(NamedTuple):
    """Of some ages in some years.

    Attributes:
        is_fished: 1, or 0 for an age without an F.
        strength: Md, or None if no age has any.
    """

    mortality: Any
    is_fished: Any
    strength: Any


class Cohort(NamedTuple):
    """Those fish, from their log numbers on 1 January and their log F."""

    biology: Biology
    log_numbers: Any
    log_f: Any

    @property
    def fishing(self) -> Any:
        """F."""
        return self.biology.is_fished * numpy_for(self).exp(self.log_f)

    def log_alive(self, time: Any = 1.0) -> Any:
        """After this share of the year."""
        total, module = self.fishing + self.biology.mortality, numpy_for(self, time)
        logs = self.log_numbers - time * total
        if self.biology.strength is None:
            return logs
        return logs - module.log1p(self._crowding(decline(total, time)[1]))

    def log_caught(self) -> Any:
        """Over the year. It means nothing for an age without an F."""
        exposure = decline(self.fishing + self.biology.mortality)[1]
        if self.biology.strength is not None:
            exposure = exposure * log1p_ratio(self._crowding(exposure))
        return self.log_numbers + self.log_f + numpy_for(exposure).log(exposure)

    def spawners(self, time: Any, shift: Any) -> Any:
        """Alive at a `time`, after a share of F that is `shift` more than that."""
        return numpy_for(self, time, shift).exp(self.log_alive(time) - shift * self.fishing)

    def measured(self, measure: Any, time: Any, shift: Any) -> Any:
        """The fish alive or caught, or F, as `Columns.measure` says."""
        module = numpy_for(self, measure)
        caught = self.biology.is_fished * module.exp(self.log_caught())
        others = module.where(measure == CAUGHT, caught, self.fishing)
        return module.where(measure == ALIVE, self.spawners(time, shift), others)

    def _crowding(self, exposure: Any) -> Any:
        return self.biology.strength * exposure * numpy_for(self).exp(self.log_numbers)


def expected_recruits(model: str, first: Any, second: Any, last_recruits: Any, ssb: Any) -> Any:
    """Their log, from the model's two parameters, last year's log recruits, and their parents."""
    module = numpy_for(first, last_recruits, ssb)
    if model == "random-walk":
        return last_recruits
    if model == "constant":
        return first
    if model == "ar1":
        return first + module.tanh(second / 2) * (last_recruits - first)
    if model == "hockey-stick":
        return first + module.minimum(module.log(ssb) - second, 0.0)
    crowding = ssb * module.exp(second)
    return first + module.log(ssb) - (crowding if model == "ricker" else module.log1p(crowding))
