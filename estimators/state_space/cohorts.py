"""One year's step on the log scale, for NumPy or JAX.

It is the step of `operating_models.dynamics.instantaneous`, so density-dependent deaths, fishing
and other deaths all act together.
"""

from typing import Any, NamedTuple

from estimators.markov.sealing import sealed
from estimators.state_space.design import ALIVE, CAUGHT
from operating_models.dynamics.instantaneous import decline, log1p_ratio
from operating_models.engine.compiling import numpy_for

_log_ratio = sealed(lambda crowding: numpy_for(crowding).log(log1p_ratio(crowding)))
_log1p = sealed(lambda crowding: numpy_for(crowding).log1p(crowding))
_log_exposure = sealed(lambda total: numpy_for(total).log(decline(total)[1]))


class Biology(NamedTuple):
    """Of some ages in some years.

    Attributes:
        is_fished: 1, or 0 for an age without an F, and in a year of closure.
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
        total = self.fishing + self.biology.mortality
        logs = self.log_numbers - time * total
        if self.biology.strength is None:
            return logs
        # On 1 January any finite exposure will do, since it is multiplied by a time of zero.
        so_far = _log_exposure(numpy_for(self, time).where(time > 0, time, 1.0) * total)
        return logs - _log1p(time * self._crowding(so_far))

    def log_caught(self) -> Any:
        """Over the year. It means nothing for an age without an F."""
        exposure = _log_exposure(self.fishing + self.biology.mortality)
        logs = self.log_numbers + self.log_f + exposure
        if self.biology.strength is None:
            return logs
        return logs + _log_ratio(self._crowding(exposure))

    def spawners(self, time: Any, shift: Any) -> Any:
        """Alive at a `time`, after a share of F that is `shift` more than that."""
        return numpy_for(self, time, shift).exp(self.log_alive(time) - shift * self.fishing)

    def measured(self, measure: int, time: Any, shift: Any) -> Any:
        """The fish alive or caught, or F, as a value of `Columns.measure` says."""
        if measure == ALIVE:
            return self.spawners(time, shift)
        if measure == CAUGHT:
            return self.biology.is_fished * numpy_for(self).exp(self.log_caught())
        return self.fishing

    def _crowding(self, log_exposure: Any) -> Any:
        return self.biology.strength * numpy_for(log_exposure).exp(log_exposure + self.log_numbers)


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
