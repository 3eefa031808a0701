"""What is compared between a true population and its estimate. Both go through the same code."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from estimators import Chains, Estimator
from experiments.studies.schema import ProjectionSettings
from mse import project
from operating_models import History, InputError, MaximumYield, OperatingModel, Stock, maximum_yield
from operating_models.benchmarks.recent_fishery import recent_f, recent_fishery
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY
from operating_models.engine.compiling import compiled
from operating_models.quantities import directed_f, ratio_to

_RATIOS = {"ssb_over_bmsy": ("ssb_final", "bmsy"), "f_over_fmsy": ("f_final", "fmsy")}


class Outcome(NamedTuple):
    """One population's summary. Series run through the history and then the projection.

    Attributes:
        quantities: Its parameters, status and reference points, by their names in result tables.
        projection_short: The projected catch could not all be taken.
        fmsy_at_limit: At some bycatch F, yield was still rising at the largest F allowed, so
            its MSY and all that refers to it are NaN.
    """

    quantities: dict[str, Any]  # JAX scalars while traced, and NumPy arrays by replicate after
    ssb: Float[Array, " year"]
    directed_f: Float[Array, " year"]
    projection_short: Bool[Array, ""]
    fmsy_at_limit: Bool[Array, ""]

    def with_stated(self, stated: Mapping[str, ArrayLike]) -> "Outcome":
        """Return the outcome with the values that an estimator gives itself, unless they are NaN.

        A ratio such as SSB / BMSY follows its `stated` parts, unless it is stated too.
        """
        values = dict(self.quantities)

        def overwrite(name: str, value: ArrayLike) -> None:
            values[name] = np.where(np.isnan(value), values.get(name, np.nan), value)

        for name, value in stated.items():
            overwrite(name, value)
        for name, (top, bottom) in _RATIOS.items():
            if stated.keys() & {top, bottom}:
                overwrite(name, values[top] / np.where(values[bottom], values[bottom], np.nan))
                overwrite(name, stated.get(name, np.nan))
        return self._replace(quantities=values)


def reference_name(quantity: str, bycatch_f: list[float], case: int) -> str:
    """Return a benchmark's name: `msy` at a study's first bycatch F, `msy_at_0.5` at another.

    `case` is the position of that F in `bycatch_f`.
    """
    return f"{quantity}_at_{bycatch_f[case]:g}" if case else quantity


def quantity_names(parameters: list[str], stock: Stock, bycatch_f: list[float]) -> list[str]:
    """Return the name of every quantity of a scenario, in the order of the tables."""
    names = [*parameters, "ssb_unfished", "ssb_final", "ssb_projected", "depletion", "f_final"]
    if stock.is_bycatch.any():
        names.append("bycatch_gain")
    points = ("msy", "fmsy", "bmsy", "ssb_over_bmsy", "f_over_fmsy")
    return names + [
        reference_name(name, bycatch_f, case) for case in range(len(bycatch_f)) for name in points
    ]


def check_projection(settings: ProjectionSettings, estimator: Estimator, origin: str) -> None:
    """Refuse a `[projection]` that the estimator, or its stock, cannot follow."""
    if settings.catch_in_numbers and not estimator.example_model().has_ages:
        raise InputError(f"{origin}: projection.catch_in_numbers: {estimator.label} has no numbers")
    if settings.bycatch_multiplier and not estimator.stock.is_bycatch.any():
        raise InputError(f"{origin}: projection.bycatch_multiplier: the stock has no bycatch fleet")


class Evaluation(eqx.Module):
    """The projection and reference points that a scenario asks for.

    Attributes:
        catch_multiplier: The projection's directed catch over the last year's.
        bycatch_multiplier: The projection's bycatch F over the last year's.
        years: How many years are projected.
        bycatch_f: Each bycatch F at which MSY is found.
        averaged_selectivity: Whether the future has the mean selectivity of recent years.
    """

    stock: Stock
    catch_multiplier: np.ndarray
    bycatch_multiplier: np.ndarray
    max_fishing_mortality: np.ndarray
    years: int = eqx.field(static=True)
    bycatch_f: tuple[float, ...] = eqx.field(static=True)
    averaged_selectivity: bool = eqx.field(static=True)
    catch_in_numbers: bool = eqx.field(static=True)

    def __init__(
        self, stock: Stock, settings: dict[str, Any], averaged_selectivity: bool = False
    ) -> None:
        self.averaged_selectivity = averaged_selectivity
        projection = settings["projection"]
        self.stock, self.years = stock, projection["years"]
        self.catch_in_numbers = projection.get("catch_in_numbers", False)
        self.catch_multiplier = np.asarray(projection["catch_multiplier"], float)
        self.bycatch_multiplier = np.asarray(projection["bycatch_multiplier"], float)
        limit = (settings.get("truth") or {}).get("max_fishing_mortality", MAX_FISHING_MORTALITY)
        self.max_fishing_mortality = np.asarray(limit, float)
        self.bycatch_f = tuple(settings["reference_points"]["bycatch_f"])

    def __call__(
        self,
        model: OperatingModel,
        history: History,
        last_catch: Float[Array, " fleet"],
        multipliers: Array | None = None,
        next_recruits: Scalar | None = None,
    ) -> Outcome:
        """Return a population's status, reference points and projection.

        Directed fleets go on from the recorded `last_catch`, and bycatch from its last F.
        With `catch_in_numbers` they go on from the number of fish in the history's last catch.
        Future recruitment is what the history expects, or its long-run mean times `multipliers`.
        The first projected year has any `next_recruits` that are not NaN.
        """
        stock, recruitment = self.stock, history.recruitment
        past = jnp.nan_to_num(history.fishing_mortality)  # a VPA has none before its first ages
        model, pattern, last_f = recent_fishery(stock, model, past, self.averaged_selectivity)
        if not self.averaged_selectivity:
            pattern = jnp.where(stock.is_bycatch, recent_f(past, stock.is_bycatch), pattern)
        projected = functools.partial(self._projected, model, history, last_catch, last_f)
        future = projected(None if multipliers is None else recruitment.mean * multipliers)
        if next_recruits is not None:
            expected = jnp.asarray(recruitment.expected(1 + np.arange(self.years)))
            change = jnp.nan_to_num(next_recruits / future.recruits[0], nan=1.0, posinf=1.0)
            future = projected(expected.at[0].multiply(change))
        best = self._maximum_yields(model, pattern, last_f, recruitment.mean)
        # An estimator may give no population, and then nothing follows from it.
        has_fish = jnp.isfinite(history.final_state.survivors).all()
        best, future_f = jax.tree.map(
            lambda array: jnp.where(has_fish, array, _missing_value(array)),
            (best, future.fishing_mortality),
        )
        directed = directed_f(stock, jnp.concatenate([history.fishing_mortality, future_f]))
        f_final = directed[len(stock.years) - 1]

        quantities = {
            **model.parameters(),
            "ssb_unfished": history.unfished_ssb,
            **history.final(),
            "ssb_projected": future.ssb[-1],
            "f_final": f_final,
        }
        if "M" in quantities:
            quantities["M"] = mean_mortality(model.applied_to(stock).natural_mortality)
        quantities |= self._benchmarks(best, history.ssb[-1], f_final)
        ssb = jnp.concatenate([history.ssb, future.ssb])
        short = (future.shortfall > 0).any()
        return Outcome(quantities, ssb, directed, short, best.at_limit.any())

    def _maximum_yields(
        self,
        model: OperatingModel,
        pattern: Float[Array, " fleet"],
        last_f: Float[Array, " fleet"],
        mean_recruitment: ArrayLike,
    ) -> MaximumYield:
        """Return MSY at each of the study's bycatch Fs, along a first axis.

        A stock with bycatch has two more: at its last bycatch F, and with no bycatch.
        """
        with_and_without = jnp.array([last_f.sum(), 0.0])
        extra = with_and_without if self.stock.is_bycatch.any() else jnp.zeros(0)
        return maximum_yield(
            self.stock,
            model,
            jnp.append(np.array(self.bycatch_f), extra),
            fleet_pattern=pattern,
            mean_recruitment=mean_recruitment,
            max_fishing_mortality=self.max_fishing_mortality,
        )

    def _benchmarks(self, best: MaximumYield, ssb: Scalar, f: Scalar) -> dict[str, Scalar]:
        """Return the MSY benchmarks at each bycatch F, and the last `ssb` and `f` over them.

        With bycatch there is also `bycatch_gain` = MSY without it / MSY at its last F - 1.
        """
        cases, quantities = list(self.bycatch_f), {}
        if self.stock.is_bycatch.any():
            quantities["bycatch_gain"] = ratio_to(best.msy[-1], best.msy[-2]) - 1
        for case in range(len(cases)):
            values = {
                "msy": best.msy[case],
                "fmsy": best.fmsy[case],
                "bmsy": best.bmsy[case],
                "ssb_over_bmsy": ratio_to(ssb, best.bmsy[case]),
                "f_over_fmsy": ratio_to(f, best.fmsy[case]),
            }
            quantities |= {reference_name(name, cases, case): values[name] for name in values}
        return quantities

    def _projected(
        self,
        model: OperatingModel,
        history: History,
        last_catch: Float[Array, " fleet"],
        last_f: Float[Array, " fleet"],
        multipliers: Array | None,
    ) -> History:
        """Return the future at multiples of the last directed catch and the last bycatch F."""
        stock, fleets = self.stock, list(enumerate(self.stock.fleets))
        if self.catch_in_numbers:
            stock, last_catch = _in_numbers(stock), history.catch_at_age[-1].sum(axis=(1, 2))
        return project(
            stock,
            model,
            history,
            self.years,
            catch={
                fleet.name: self.catch_multiplier * last_catch[i]
                for i, fleet in fleets
                if not fleet.bycatch
            },
            fishing_mortality={
                fleet.name: self.bycatch_multiplier * last_f[i]
                for i, fleet in fleets
                if fleet.bycatch
            },
            recruitment_multipliers=multipliers,
            recruitment=history.recruitment,
            max_fishing_mortality=self.max_fishing_mortality,
        )


def mean_mortality(natural_mortality: Float[Array, "... year group age"]) -> Float[Array, "..."]:
    """Return the M that studies compare: that at the last age, averaged over years and groups."""
    return natural_mortality[..., -1].mean(axis=(-2, -1))


def _in_numbers(stock: Stock) -> Stock:
    """Return the stock with every fleet's catch counted in numbers."""
    fleets = tuple(dataclasses.replace(fleet, catch_unit="numbers") for fleet in stock.fleets)
    return eqx.tree_at(lambda old: old.fleets, stock, fleets)


def _missing_value(values: Array) -> bool | float:
    """Return what marks such values as missing: False for flags, and NaN for numbers."""
    return False if values.dtype == bool else np.nan


def outcomes_of(chains: Chains, evaluation: Evaluation, *multipliers: np.ndarray) -> Outcome:
    """Return the outcome of every draw, with any `[chain, draw, year]` future recruitment."""
    last_catch = chains.observations.catch[-1]
    repeated = np.broadcast_to(last_catch, (*chains.vectors.shape[:2], len(last_catch)))
    return chains.derive(evaluation, repeated, *multipliers)


def existing_draws(values: ArrayLike) -> np.ndarray:
    """Return a quantity's draws that are not NaN, or a single NaN if half or more are NaN."""
    known = np.asarray(values)[~np.isnan(values)]
    return known if 2 * known.size > np.size(values) else np.full(1, np.nan)


@compiled
def evaluated(
    evaluation: Evaluation,
    model: OperatingModel,
    history: History,
    last_catch: Float[Array, " fleet"],
) -> Outcome:
    """Return the outcome of one population, from compiled code."""
    return evaluation(model, history, last_catch)
