"""What an estimator takes as known, in terms that a study can compare with any truth."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from estimators.settings import Bounds


class AssumedVariation(NamedTuple):
    """The variation of log recruitment about its curve. The `sd` is None if it is a parameter."""

    sd: float | None
    autocorrelation: float
    bias_correction: bool


class AssumedSelectivity(NamedTuple):
    """A gear's estimated selectivity.

    Attributes:
        form: The name of its curve, such as "logistic".
        is_plain: It is one curve for all years, with no limits on its parameters.
    """

    form: str
    is_plain: bool


@dataclass(frozen=True)
class AssumedErrors:
    """The errors by which an estimator weights data that state none.

    An sd or a variance is None where the estimator assumes no value for it.

    Attributes:
        indices: The surveys that it fits. None for all of them.
        index_sd: The log-scale sd that it gives every index.
        pools_index_sd: It estimates one sd for all indices.
        composition_variance: The variance that it gives every logistic age composition.
        catch_sd: The log-scale sd that it gives the catches.
    """

    indices: list[str] | None = None
    index_sd: float | None = None
    pools_index_sd: bool = False
    composition_variance: float | None = None
    catch_sd: float | None = None


@dataclass(frozen=True)
class Assumed:
    """What an estimator's settings assume, beyond its stock. The defaults claim nothing.

    Attributes:
        parameters: How each is fixed, bounded or given a prior, by its name in result tables.
        steepness: A fixed steepness of a Beverton-Holt curve.
        curve: The name of its stock-recruit curve.
        starts_unfished: The stock is unfished in the first year.
        has_exact_survival: M and F alone decide how many fish survive.
        selectivity: By gear, each selectivity that it estimates. The others are the stock's.
        selectivity_of_fleet: By survey, the fleet whose selectivity it shares.
        constraints: The keys that are set and limit the fit, but have no one true value.
    """

    parameters: Mapping[str, Bounds] = field(default_factory=dict)
    steepness: float | None = None
    curve: str | None = None
    starts_unfished: bool = False
    recruitment: AssumedVariation | None = None
    has_exact_survival: bool = False
    selectivity: Mapping[str, AssumedSelectivity] = field(default_factory=dict)
    selectivity_of_fleet: Mapping[str, str] = field(default_factory=dict)
    errors: AssumedErrors = field(default_factory=AssumedErrors)
    constraints: tuple[str, ...] = ()
