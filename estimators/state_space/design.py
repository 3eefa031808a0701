"""The arrays that define one stock's model, and those of its data. Compiled code takes both.

The words used throughout this folder:

- The *states* of a year are its log numbers at each age on 1 January, and then its log F states.
  Several ages may share an F state.
- A *series* is the catch at age, or one survey. It has a *column* of observations for each age.
- A *key* is a position in the parameter vector, as in SAM's configuration.
- Years and ages are positions, counted from the first modelled year and the first age.

An array that is None switches its feature off, so that a model compiles only what it uses.
"""

from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# The equations run in JAX during a fit, and in NumPy afterwards, where nothing need be compiled.
Values: TypeAlias = np.ndarray | Array
Positions: TypeAlias = int | np.ndarray | Array
SameValues = TypeVar("SameValues", np.ndarray, Array)

ALIVE, CAUGHT, FISHING = range(3)  # what a column measures at each age: N, the catch, or F
_ROUNDING = 1e-9  # an amount below this share of its floor is a zero, but for rounding error


class Columns(NamedTuple):
    """How each column of observations is predicted, and which parameters give its error.

    Attributes:
        measure: `ALIVE`, `CAUGHT` or `FISHING`.
        age: The column's age, if it has only one.
        weights: The prediction is the sum over ages of these times the measure.
        timing: The share of the year that has passed at the time of a survey.
        is_spawning: 1 for an index of SSB, which sees the stock's share of F before spawning.
        level_key: The key of the log catchability, or of the log catch multiplier.
        level_sign: 1 for a catchability, which multiplies the prediction, and -1 for a catch
            multiplier, which divides it.
        sd_key: The key of the log sd.
        sd_offset: Added to the log sd, for an observation that has a weight or a known sd.
        power_key: The key of the log of the power to which abundance is raised.
        extra_key: The key of the log of a multiplier of the sd.
        link_key: The key of the link between the variance and the prediction.
        heavy_tails: The share of errors that follow a t distribution.
    """

    measure: Int[np.ndarray, " column"]
    age: Int[np.ndarray, " column"]
    weights: Float[np.ndarray, "year column age"]
    timing: Float[np.ndarray, " column"]
    is_spawning: Float[np.ndarray, " column"]
    level_key: Int[np.ndarray, "year column"]
    level_sign: Float[np.ndarray, " column"]
    sd_key: Int[np.ndarray, "year column"]
    sd_offset: Float[np.ndarray, "year column"]
    power_key: Int[np.ndarray, " column"] | None
    extra_key: Int[np.ndarray, "year column"] | None
    link_key: Int[np.ndarray, "year column"] | None
    heavy_tails: Float[np.ndarray, " column"] | None


class Correlated(NamedTuple):
    """The series whose errors are correlated over ages, each padded to the widest.

    Attributes:
        columns: The column of each of a series' ages.
        is_used: False in the padding.
        is_autoregressive: Whether the correlation falls with distance, or else is unstructured.
        distance_keys: The keys of the log distances between an autoregressive series' ages.
        loading_keys: The keys of the lower triangle that gives unstructured correlations.
    """

    columns: Int[np.ndarray, "series age"]
    is_used: Bool[np.ndarray, "series age"]
    is_autoregressive: Bool[np.ndarray, " series"]
    distance_keys: Int[np.ndarray, "series gap"]
    loading_keys: Int[np.ndarray, "series age age"]


class Releases(NamedTuple):
    """The tagged fish of each record of `Tags`, and their parameters.

    Attributes:
        year: The year of release.
        age: The age at release.
        survival_key: The key of the logit of the share of fish that survive tagging.
        precision_key: The key of the logit of the recaptures' mean over their variance.
    """

    year: np.ndarray
    age: np.ndarray
    survival_key: np.ndarray
    precision_key: np.ndarray


class Recaptures(NamedTuple):
    """The tags that one data set, or a batch, has recovered from each of the `Releases`.

    Attributes:
        effort: Fish released times thousands of fish scanned.
        number: The tags recaptured.
        log_factorial: The log of the factorial of `number`, which is the constant of its density.
        is_used: False where none could be found, or a retrospective peel has removed the record.
    """

    effort: np.ndarray
    number: np.ndarray
    log_factorial: np.ndarray
    is_used: np.ndarray


class Design(eqx.Module):
    """One stock's model: its biology, and which parameter acts where.

    Attributes:
        mortality: Natural mortality, M.
        fecundity: What one fish that is alive at spawning adds to SSB.
        spawning_shift: The share of F before spawning, less the `spawning_time`.
        f_state: The F state of each age. An age without `is_fished` has an F of zero.
        process_keys: The keys of the log sd of log numbers at each age, recruits first.
        process_centres: The multiple of the variance that is added to each age's expected log
            numbers: 0 if the prediction is their median, -0.5 if their mean, and 1 if their mode.
        recruitment_keys: The keys of the two parameters of the `recruitment_model` in each year.
        f_scale: An age's F over that of its state. It is 1, or 0 for an age without an F, except
            where an age is wholly discarded and so has the state of the nearest landed one.
        is_landed: Whether an age can be in the recorded catch.
        f_keys: The keys of the log sds of F's yearly increments, and then of their correlation. For
            separable F, those of the levels, then of two correlations and two log sds.
        initial_keys: The keys of the means of the first year's states.
        strength_keys: The keys of the density-dependent mortality Md at each age, which is
            estimated in units of `Data.strength_unit`.
        cells: By kind of term, the years and columns (or correlated series) of its observations.
        pooled_measures: The measures of the columns that sum over ages. No other is compiled.
        correlated_measures: The measures of the correlated series.
        lag: The years between spawning and recruitment.
    """

    mortality: Float[Array, "year age"]
    fecundity: Float[Array, "year age"]
    spawning_time: Float[np.ndarray, ""]
    spawning_shift: Float[np.ndarray, "year age"]
    f_state: Int[np.ndarray, " age"]
    is_fished: Bool[np.ndarray, " age"]
    f_scale: Float[np.ndarray, "year age"]
    is_landed: Bool[np.ndarray, " age"]
    process_keys: Int[np.ndarray, " age"]
    process_centres: Float[np.ndarray, " age"]
    process_heavy_tails: Float[np.ndarray, " age"] | None
    recruitment_keys: Int[np.ndarray, "year 2"]
    f_keys: np.ndarray
    f_heavy_tails: Float[np.ndarray, ""] | None
    initial_keys: Int[np.ndarray, " state"] | None
    strength_keys: Int[np.ndarray, " age"] | None
    columns: Columns
    correlated: Correlated | None
    tags: Releases | None
    cells: dict[str, tuple[np.ndarray, np.ndarray]]
    pooled_measures: tuple[int, ...] = eqx.field(static=True)
    correlated_measures: tuple[int, ...] = eqx.field(static=True)
    f_state_count: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    has_plus_group: bool = eqx.field(static=True)
    f_correlation: str = eqx.field(static=True)
    recruitment_model: str = eqx.field(static=True)

    @property
    def year_count(self) -> int:
        """The number of modelled years."""
        return self.mortality.shape[0]

    @property
    def age_count(self) -> int:
        """The number of ages."""
        return self.mortality.shape[1]

    @property
    def state_count(self) -> int:
        """The number of states in one year: the ages, and the F states."""
        return self.age_count + self.f_state_count

    @property
    def uses_ssb(self) -> bool:
        """Whether expected recruitment depends on spawners."""
        return self.recruitment_model in ("ricker", "beverton-holt", "hockey-stick")

    @property
    def years_per_step(self) -> int:
        """The years in a step of the Markov chain: enough that parents are one step back."""
        return max(self.lag, 1) if self.uses_ssb else 1

    def in_steps(self, states: np.ndarray) -> np.ndarray:
        """Return `[..., year, state]` states in the chain's steps. The last may be padded."""
        spare_years = -self.year_count % self.years_per_step
        padding = [(0, 0)] * (states.ndim - 2) + [(0, spare_years), (0, 0)]
        step_size = self.years_per_step * self.state_count
        return np.pad(states, padding).reshape(*states.shape[:-2], -1, step_size)

    def in_years(self, steps: SameValues) -> SameValues:
        """Return the states of the chain's steps as `[..., year, state]`."""
        return steps.reshape(*steps.shape[:-2], -1, self.state_count)[..., : self.year_count, :]


class Counts(NamedTuple):
    """What makes an observation a count of aged fish. All are zero where it is not one.

    Attributes:
        worth: The amount that one aged fish stands for.
        floors: Added to the observed and the expected amount before logs are taken.
        variances: The variances of those logs, from the size of the sample alone.
    """

    worth: Float[np.ndarray, "*replicate year column"]
    floors: Float[np.ndarray, "*replicate year column"]
    variances: Float[np.ndarray, "*replicate year column"]


class Data(NamedTuple):
    """The observations of one data set, or of a batch, as the model fits them.

    Attributes:
        logs: The logs of the catches and indices, plus any floors. Zero where not `is_observed`.
        is_missing: Marks the gaps between a series' first and last years.
        year_count: The number of years up to the last that has any data.
        strength_unit: The unit in which the density-dependent mortality Md is estimated: one over
            three times the mean yearly catch in numbers, which is a sizeable Md for that stock.
        is_open: 1, or 0 in a year when the fishery was closed.
        counts: None if no table of ages is a count.
        recaptures: None without tags.
    """

    logs: Float[np.ndarray, "*replicate year column"]
    is_observed: Bool[np.ndarray, "*replicate year column"]
    is_missing: Bool[np.ndarray, "*replicate year column"]
    year_count: Int[np.ndarray, "*replicate"]
    strength_unit: Float[np.ndarray, "*replicate"]
    is_open: Float[np.ndarray, "*replicate year"]
    counts: Counts | None
    recaptures: Recaptures | None

    @property
    def amounts(self) -> np.ndarray:
        """The catches and indices as they were observed, and zero where there are none."""
        floors = 0.0 if self.counts is None else self.counts.floors
        amounts = np.exp(self.logs) - floors
        return np.where(self.is_observed & (amounts > _ROUNDING * floors), amounts, 0.0)
