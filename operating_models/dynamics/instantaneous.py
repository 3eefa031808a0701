"""The model in which fishing and natural mortality act together, all year long."""

from collections.abc import Callable, Mapping
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from operating_models.checks import (
    InputError,
    Values,
    checked,
    checked_number,
    is_traced,
    position_of,
)
from operating_models.dynamics.instantaneous_step import InstantaneousDynamics
from operating_models.dynamics.interface import (
    OperatingModel,
)
from operating_models.dynamics.recruitment import CURVES, checked_compensation
from operating_models.engine.compiling import numpy_for
from operating_models.engine.copying import with_fields
from operating_models.schedule import Schedule
from operating_models.stock import Stock

_TABLES = "initial_numbers", "survival_multipliers"


class InstantaneousModel(OperatingModel):
    """Recruitment, then fishing and natural mortality at the same time.

    Args:
        unfished_recruits: R0, in the stock's unit of numbers, on entering the first age.
        compensation_ratio: Recruits per spawner at low stock size over that when unfished.
        steepness: Give this or `compensation_ratio`.
        density_dependence: Md at each age that has it, per year per unit of numbers in the
            cohort. None gives the conventional model. A group's numbers are divided by its share
            of recruits, so splitting a stock into like groups changes nothing.
        curve: "beverton-holt", "ricker", "segmented" or "constant". R0 and the compensation ratio
            refer to the biology of the stock's first year. A constant curve needs no such ratio.
        initial_numbers: `[group, age]` on 1 January of the first year, from the second age on.
            The stock starts unfished if None.
        selectivity: `[year, group, age]` by fleet or survey, as a fit estimates it. It replaces
            the stock's wherever this model is used.
        adult_mortality: M at the last age, as a fit estimates it. Wherever this model is used, the
            stock's M is scaled to this at that age, and in proportion at the others.
        survival_multipliers: `[year, group, age]` from the second age on, as a state-space fit
            estimates them. Each year's survivors are multiplied by these as they reach that age.
            The last year's must be 1, since projections repeat that year.
    """

    mortalities_add = True

    unfished_recruits: Scalar
    compensation_ratio: Scalar
    density_dependence: dict[int, Scalar]
    initial_numbers: Float[Array, "group older_age"] | None
    selectivity: dict[str, Float[Array, "year group age"]]
    adult_mortality: Scalar | None
    survival_multipliers: Float[Array, "year group older_age"] | None
    curve: str = eqx.field(static=True)

    def __init__(
        self,
        unfished_recruits: ArrayLike,
        compensation_ratio: ArrayLike | None = None,
        *,
        steepness: ArrayLike | None = None,
        density_dependence: Mapping[int, ArrayLike] | None = None,
        curve: str = "beverton-holt",
        initial_numbers: Values | None = None,
        selectivity: Mapping[str, Values] | None = None,
        adult_mortality: ArrayLike | None = None,
        survival_multipliers: Values | None = None,
    ) -> None:
        self.survival_multipliers = self.adult_mortality = self.initial_numbers = None
        if survival_multipliers is not None:
            self.survival_multipliers = checked(
                "survival_multipliers", survival_multipliers, at_least=0
            )
        if adult_mortality is not None:
            self.adult_mortality = checked_number("adult_mortality", adult_mortality, above=0)
        self.unfished_recruits = checked_number("unfished_recruits", unfished_recruits, above=0)
        self.compensation_ratio = checked_compensation(compensation_ratio, steepness, curve)
        self.curve = curve
        if initial_numbers is not None:
            self.initial_numbers = checked("initial_numbers", initial_numbers, at_least=0)
        self.selectivity = {
            name: checked(f"selectivity of {name!r}", values, at_least=0)
            for name, values in (selectivity or {}).items()
        }
        self.density_dependence = {
            age: checked_number(f"density_dependence at age {age}", value, at_least=0)
            for age, value in (density_dependence or {}).items()
        }

    def check(self, stock: Stock) -> None:
        ages, shape = stock.ages, (len(stock.groups), len(stock.ages) - 1)
        if self.initial_numbers is not None and self.initial_numbers.shape != shape:
            raise InputError(f"initial_numbers must be [group, age] from the second age: {shape}")
        if (survival := self.survival_multipliers) is not None and (
            survival.shape != (len(stock.years), *shape)
            or not (is_traced(survival) or np.all(survival[-1] == 1))
        ):
            raise InputError(
                "survival_multipliers must be [year, group, age] from the second age, and 1 in the "
                "last year"
            )
        for name in self.selectivity:
            position_of("fleet or survey", name, stock.fleet_names + stock.survey_names)
        for age in self.density_dependence:
            if age not in ages[:-1]:
                raise InputError(
                    f"density_dependence at age {age!r}: it can act at ages {ages[0]} to "
                    f"{ages[-2]}, from the first age to the last before the plus group"
                )

    def dynamics(self, unfished: Schedule) -> InstantaneousDynamics:
        first_age = unfished.first_age
        juvenile_ages = range(first_age, max(self.density_dependence, default=-1) + 1)
        strength = jnp.array([self.density_dependence.get(age, 0.0) for age in juvenile_ages])
        return InstantaneousDynamics.anchored(
            unfished,
            self.unfished_recruits,
            lambda ssb: CURVES[self.curve].through(
                self.unfished_recruits, ssb, self.compensation_ratio
            ),
            strength,
            self.initial_numbers,
        )

    def stock_recruit_curve(self, unfished: Schedule) -> Callable[[Array], Array]:
        return self.dynamics(unfished).curve

    def parameters(self) -> dict[str, Scalar]:
        mortality = {f"Md{age}": value for age, value in sorted(self.density_dependence.items())}
        if self.adult_mortality is not None:
            mortality["M"] = self.adult_mortality
        if self.has_constant_recruitment:
            return {"R0": self.unfished_recruits} | mortality
        return super().parameters() | mortality

    @property
    def has_constant_recruitment(self) -> bool:
        return self.curve == "constant"

    @property
    def follows_baranov(self) -> bool:
        return not self.density_dependence

    @property
    def estimated_selectivity(self) -> Mapping[str, Array]:
        return self.selectivity

    def per_recruit(self) -> "InstantaneousModel":
        return InstantaneousModel(1.0, curve="constant")

    def applied_to(self, stock: Stock) -> Stock:
        stock = stock.with_selectivity(self.selectivity).with_adult_mortality(self.adult_mortality)
        return stock.with_survival(self.survival_multipliers)

    def with_selectivity(self, selectivity: Mapping[str, Array]) -> Self:
        return with_fields(self, selectivity=self.selectivity | dict(selectivity))

    def over(self, years: int) -> Self:
        """Return the model for so many years, with a survival multiplier of 1 in the last of them.

        Projections repeat the last year, so it must not keep a random deviation in survival.
        """
        by_year_and_age = 2 + np.ndim(self.unfished_recruits)
        selectivity = {
            name: values[..., None, :] if values.ndim == by_year_and_age else values
            for name, values in self.selectivity.items()
        }
        model = OperatingModel.over(with_fields(self, selectivity=selectivity), years)
        if (survival := model.survival_multipliers) is None:
            return model
        is_last = np.broadcast_to((np.arange(years) == years - 1)[:, None, None], survival.shape)
        survival = numpy_for(survival).where(is_last, 1.0, survival)
        return with_fields(model, survival_multipliers=survival)

    def settings(self) -> dict[str, float | str | dict[str, float]]:
        settings: dict[str, float | str | dict[str, float]] = {
            "unfished_recruits": float(self.unfished_recruits)
        }
        if not self.has_constant_recruitment:
            settings["compensation_ratio"] = float(self.compensation_ratio)
        settings["curve"] = self.curve
        if self.density_dependence:
            settings["density_dependence"] = {
                str(age): float(strength) for age, strength in self.density_dependence.items()
            }
        return settings

    def tables(self) -> dict[str, Array]:
        return {key: vars(self)[key] for key in _TABLES if vars(self)[key] is not None}

    def with_estimates(self, estimates: Mapping[str, Array]) -> Self:
        return with_fields(
            OperatingModel.with_estimates(self, estimates),
            density_dependence={
                age: estimates.get(f"Md{age}", old) for age, old in self.density_dependence.items()
            },
            adult_mortality=estimates.get("M", self.adult_mortality),
            **{key: estimates[key] for key in _TABLES if key in estimates},
        )
