"""Survival, catch and recruitment over one year, on the log scale, for NumPy or JAX.

Within a year a cohort follows `dN/dt = -(Z + Md N) N`, with `Z = F + M`, as it does in
`operating_models.dynamics.instantaneous`. Md is density-dependent mortality, which SAM does not
have. A fish's exposure over a share t of the year is `k(t) = (1 - exp(-Z t)) / Z`.
"""

from typing import NamedTuple

from estimators.state_space.design import ALIVE, CAUGHT, Values
from operating_models.dynamics.within_year import decline, log1p_ratio
from operating_models.engine.compiling import numpy_for
from operating_models.engine.sealing import sealed

_log_ratio = sealed(lambda crowding: numpy_for(crowding).log(log1p_ratio(crowding)))
_log1p = sealed(lambda crowding: numpy_for(crowding).log1p(crowding))
_log_exposure = sealed(lambda total: numpy_for(total).log(decline(total)[1]))


class CohortBiology(NamedTuple):
    """M, the share of F that acts, and any density-dependent mortality, at some ages in some years.

    Attributes:
        mortality: Natural mortality, M.
        f_multiplier: The age's F over the estimated F of its F state. It is 0 for an age without an
            F and in a year of closure, a ratio for an age that is wholly discarded, and else 1.
        strength: The density-dependent mortality Md, or None if no age has any.
    """

    mortality: Values
    f_multiplier: Values
    strength: Values | None


class Cohort(NamedTuple):
    """The fish of some ages in some years: their log numbers on 1 January, and their log F."""

    biology: CohortBiology
    log_numbers: Values
    log_f: Values

    @property
    def fishing(self) -> Values:
        """The fishing mortality F."""
        return self.biology.f_multiplier * numpy_for(self).exp(self.log_f)

    def log_alive(self, time: Values | float = 1.0) -> Values:
        """Return the log numbers alive after a share t of the year.

        `N(t) = N exp(-Z t) / (1 + Md k(t) N)`
        """
        total = self.fishing + self.biology.mortality
        logs = self.log_numbers - time * total
        if (strength := self.biology.strength) is None:
            return logs
        # On 1 January any finite exposure will do, since it is multiplied by a time of zero.
        so_far = _log_exposure(numpy_for(self, time).where(time > 0, time, 1.0) * total)
        return logs - _log1p(time * self._crowding(strength, so_far))

    def log_caught(self) -> Values:
        """Return the log numbers caught in the year, before any `f_multiplier`.

        `C = F N k`, which is Baranov's equation, times `log(1 + x) / x` with `x = Md k N`.
        """
        exposure = _log_exposure(self.fishing + self.biology.mortality)
        logs = self.log_numbers + self.log_f + exposure
        if (strength := self.biology.strength) is None:
            return logs
        return logs + _log_ratio(self._crowding(strength, exposure))

    def spawners(self, time: Values | float, shift: Values) -> Values:
        """Return the numbers alive after a share `time` of M, and `time + shift` of F."""
        return numpy_for(self, time, shift).exp(self.log_alive(time) - shift * self.fishing)

    def measured(self, measure: int, time: Values, shift: Values) -> Values:
        """Return what a series observes at each age: numbers `ALIVE`, numbers `CAUGHT`, or else F.

        `time` and `shift` are as for `spawners`, and matter only for the numbers alive.
        """
        if measure == ALIVE:
            return self.spawners(time, shift)
        if measure == CAUGHT:
            return self.biology.f_multiplier * numpy_for(self).exp(self.log_caught())
        return self.fishing

    def _crowding(self, strength: Values, log_exposure: Values) -> Values:
        """Return `Md k N`, the size of the density-dependent loss, from Md and the log of k."""
        return strength * numpy_for(log_exposure).exp(log_exposure + self.log_numbers)


def recruits_after(model: str, level: Values, logit_rho: Values, last_recruits: Values) -> Values:
    """Return expected log recruits under a random walk, a constant mean or an AR(1) process.

    Args:
        level: The mean of log recruits, which a random walk does not use.
        logit_rho: Gives the autocorrelation of the AR(1) process, as `tanh(logit_rho / 2)`.
        last_recruits: The log of last year's recruits.
    """
    if model == "random-walk":
        return last_recruits
    if model == "constant":
        return level
    rho = numpy_for(level, last_recruits).tanh(logit_rho / 2)
    return level + rho * (last_recruits - level)


def recruits_from(model: str, log_alpha: Values, log_beta: Values, ssb: Values) -> Values:
    """Return expected log recruits from their parents' SSB, S.

    Ricker:         `R = alpha S exp(-beta S)`
    Beverton-Holt:  `R = alpha S / (1 + beta S)`
    Hockey stick:   `R = alpha min(S / beta, 1)`
    """
    module = numpy_for(log_alpha, ssb)
    if model == "hockey-stick":
        return log_alpha + module.minimum(module.log(ssb) - log_beta, 0.0)
    crowding = ssb * module.exp(log_beta)
    return log_alpha + module.log(ssb) - (crowding if model == "ricker" else module.log1p(crowding))
