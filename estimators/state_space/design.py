"""The arrays that define one stock's model. Compiled code takes them as data.

A `key` is a position in the parameter vector. An array that is None switches its feature off, so
that a model compiles only what it uses.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

ALIVE, CAUGHT, FISHING = range(3)  # what a column measures at each age
_ROUNDING = 1e-9


class Columns(NamedTuple):
    """How each column is predicted, and its error. Arrays are `[year, column]` or `[column]`.

    Attributes:
        measure: `ALIVE`, `CAUGHT` or `FISHING`.
        age: Its position among the ages, if it has only one.
        weights: `[year, column, age]`, which sum the measure over ages.
        is_spawning: 1 where F before the `timing` is the stock's share before spawning.
        level_key: Of the log catchability, or with a `level_sign` of -1 the log catch multiplier.
        sd_offset: Added to the log sd, for a cell's weight.
    """

    measure: np.ndarray
    age: np.ndarray
    weights: np.ndarray
    timing: np.ndarray
    is_spawning: np.ndarray
    level_key: np.ndarray
    level_sign: np.ndarray
    sd_key: np.ndarray
    sd_offset: np.ndarray
    power_key: np.ndarray | None
    extra_key: np.ndarray | None
    link_key: np.ndarray | None
    heavy_tails: np.ndarray | None


class Correlated(NamedTuple):
    """The series whose errors are correlated over ages, each padded to the widest.

    Attributes:
        columns: `[series, age]`.
        is_used: False in the padding.
        distance_keys: `[series, gap]`, of those with `is_autoregressive`.
        loading_keys: `[series, age, age]`, of the others.
    """

    columns: np.ndarray
    is_used: np.ndarray
    is_autoregressive: np.ndarray
    distance_keys: np.ndarray
    loading_keys: np.ndarray


class Tags(NamedTuple):
    """A row for each release and year of recapture.

    Attributes:
        year: The position of the year of release, and `age` of the age then.
        effort: Fish released times thousands of fish scanned.
        is_used: False once a peel has removed it.
    """

    year: np.ndarray
    age: np.ndarray
    effort: np.ndarray
    recaptures: np.ndarray
    log_factorial: np.ndarray
    survival_key: np.ndarray
    precision_key: np.ndarray
    is_used: np.ndarray


class Design(eqx.Module):
    """Each year has log numbers at every age, and then the log F states.

    Attributes:
        f_state: Of each age. One without `is_fished` has an F of zero.
        process_centres: Times the variance, added to each age's expected log numbers.
        recruitment_keys: `[year, 2]`.
        f_keys: For the increments of F, their log sds and then the correlation. For separable F,
            the levels, then two correlations and two log sds.
        initial_keys: The means of the first year's states.
        strength_keys: Of Md at each age, in units of `strength_unit`.
        cells: By kind of term, the years and columns (or correlated series) of its cases.
        pooled_measures: Those that the columns of several ages have, and `correlated_measures`
            likewise. Any other need not be compiled.
        lag: The years between spawning and recruitment.
    """

    mortality: Any
    fecundity: Any
    spawning_time: np.ndarray
    spawning_shift: np.ndarray
    f_state: np.ndarray
    is_fished: np.ndarray
    process_keys: np.ndarray
    process_centres: np.ndarray
    process_heavy_tails: np.ndarray | None
    recruitment_keys: np.ndarray
    f_keys: np.ndarray
    f_heavy_tails: np.ndarray | None
    initial_keys: np.ndarray | None
    strength_keys: np.ndarray | None
    columns: Columns
    correlated: Correlated | None
    tags: Tags | None
    cells: dict[str, tuple[np.ndarray, np.ndarray]]
    pooled_measures: tuple[int, ...] = eqx.field(static=True)
    correlated_measures: tuple[int, ...] = eqx.field(static=True)
    f_states: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    has_plus_group: bool = eqx.field(static=True)
    f_correlation: str = eqx.field(static=True)
    recruitment_model: str = eqx.field(static=True)

    @property
    def years(self) -> int:
        """How many it has."""
        return self.mortality.shape[0]

    @property
    def ages(self) -> int:
        """Likewise."""
        return self.mortality.shape[1]

    @property
    def size(self) -> int:
        """The states of one year."""
        return self.ages + self.f_states

    @property
    def uses_ssb(self) -> bool:
        """Whether expected recruitment depends on spawners."""
        return self.recruitment_model in ("ricker", "beverton-holt", "hockey-stick")

    @property
    def span(self) -> int:
        """The years in a step of the Markov chain: enough that parents are one step back."""
        return max(self.lag, 1) if self.uses_ssb else 1

    def in_steps(self, states: np.ndarray) -> np.ndarray:
        """From `[..., year, state]` to the chain's steps, the last of which may be padded."""
        padding = [(0, 0)] * (states.ndim - 2) + [(0, -self.years % self.span), (0, 0)]
        return np.pad(states, padding).reshape(*states.shape[:-2], -1, self.span * self.size)

    def in_years(self, steps: Any) -> Any:
        """The reverse."""
        return steps.reshape(*steps.shape[:-2], -1, self.size)[..., : self.years, :]


class Counts(NamedTuple):
    """By `[year, column]`, and zero where the observation is not a count of aged fish.

    Attributes:
        worth: The amount that one aged fish stands for.
        floors: Added to the observed and the expected amount before logs are taken.
        variances: Of those logs, from the size of the sample alone.
    """

    worth: Any
    floors: Any
    variances: Any


class Data(NamedTuple):
    """One data set, or a batch.

    Attributes:
        logs: `[year, column]`, of the amounts plus any floors. Zero where not `is_observed`.
        is_missing: A gap within a series' own years and ages.
        years: How many there are up to the last that has any data.
        strength_unit: An Md that is sizeable for a stock with this catch.
        is_open: By year, 1, or 0 where the fishery was closed.
        counts: None if no table of ages is a count.
    """

    logs: Any
    is_observed: Any
    is_missing: Any
    years: Any
    strength_unit: Any
    is_open: Any
    counts: Counts | None

    @property
    def amounts(self) -> np.ndarray:
        """As they were observed, or else zero."""
        floors = 0.0 if self.counts is None else self.counts.floors
        amounts = np.exp(self.logs) - floors
        return np.where(self.is_observed & (amounts > _ROUNDING * floors), amounts, 0.0)
