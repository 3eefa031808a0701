"""Instantaneous dynamics with a user's own recruitment curve or natural mortality."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from operating_models.checks import InputError, is_traced
from operating_models.dynamics.catch_to_f import take_together
from operating_models.dynamics.instantaneous import InstantaneousModel
from operating_models.dynamics.instantaneous_step import InstantaneousDynamics
from operating_models.dynamics.interface import (
    Dynamics,
    OperatingModel,
    Removals,
    State,
    Year,
)
from operating_models.engine.compiling import compiled
from operating_models.engine.roots import crossing, fixed_point
from operating_models.engine.user_function import (
    UserFunction,
    errors_attributed_to,
    named_parameters,
)
from operating_models.schedule import Schedule
from operating_models.stock import Stock

_STATE = "mortality", "numbers", "unfished_numbers", "weight", "fecundity"
# Recruits over R0, among which to look for an equilibrium.
_RECRUITS = np.concatenate([np.geomspace(1e-8, 0.01, 7), np.geomspace(0.02, 30, 60)])


class CustomModel(OperatingModel):
    """An `InstantaneousModel` with your own recruitment curve, natural mortality, or both.

    JAX must be able to trace each function, so write them with `jax.numpy`.

    Args:
        curve: The name of a built-in curve, or a function from SSB over its unfished value to
            recruits over R0, which must be 1 at 1. It is given the `curve_parameters`, and any
            `compensation_ratio` or `steepness`, by name.
        natural_mortality: A function that gives the year's M as `[group, age]`, or anything that
            broadcasts to that. It is given the `mortality_parameters`, and whichever of these it
            names, each as `[group, age]`: the stock's own `mortality`, the `numbers` on 1 January,
            the `unfished_numbers`, and the year's `weight` and `fecundity`.
    """

    base: InstantaneousModel
    own_curve: UserFunction | None = eqx.field(static=True)
    own_mortality: UserFunction | None = eqx.field(static=True)

    unfished_recruits = property(lambda self: self.base.unfished_recruits)
    compensation_ratio = property(lambda self: self.base.compensation_ratio)

    def __init__(
        self,
        unfished_recruits: ArrayLike,
        compensation_ratio: ArrayLike | None = None,
        *,
        steepness: ArrayLike | None = None,
        density_dependence: Mapping[int, ArrayLike] | None = None,
        curve: str | Callable[..., ArrayLike] = "beverton-holt",
        curve_parameters: Mapping[str, object] | None = None,
        natural_mortality: Callable[..., ArrayLike] | None = None,
        mortality_parameters: Mapping[str, object] | None = None,
    ) -> None:
        shape = {"compensation_ratio": compensation_ratio, "steepness": steepness}
        self.own_curve = self.own_mortality = None
        if callable(curve):
            given = {name: value for name, value in shape.items() if value is not None}
            with errors_attributed_to("curve"):
                self.own_curve = UserFunction.checked(
                    curve, given | {**(curve_parameters or {})}, 1
                )
                _check_curve(self.own_curve)
            curve, shape = "constant", {}
        elif curve_parameters:
            raise InputError("curve_parameters: are only for a curve of your own")
        if natural_mortality is not None:
            with errors_attributed_to("natural_mortality"):
                wanted = {
                    name: None for name in named_parameters(natural_mortality, 0) if name in _STATE
                }
                UserFunction.checked(
                    natural_mortality, {**(mortality_parameters or {})} | wanted, 0
                )
            self.own_mortality = UserFunction(natural_mortality, dict(mortality_parameters or {}))
        elif mortality_parameters:
            raise InputError("mortality_parameters: are only for a natural_mortality of your own")
        self.base = InstantaneousModel(
            unfished_recruits,
            shape.get("compensation_ratio"),
            steepness=shape.get("steepness"),
            density_dependence=density_dependence,
            curve=curve,
        )

    def check(self, stock: Stock) -> None:
        self.base.check(stock)
        if self.own_mortality is not None and not is_traced((self, stock)):
            with errors_attributed_to("natural_mortality"):
                if not np.isfinite(_unfished_ssb(self, stock)):
                    raise InputError(
                        "must be above zero at every age, and let an unfished stock settle"
                    )

    def dynamics(self, unfished: Schedule) -> "CustomDynamics":
        def numbers_under(mortality: Array) -> Array:
            survivors = self.base.dynamics(_with_mortality(unfished, mortality)).unfished.survivors
            recruits = self.unfished_recruits * unfished.recruitment_share
            return jnp.concatenate([recruits[:, None], survivors], axis=1)

        mortality = unfished.natural_mortality
        if (function := self.own_mortality) is not None:
            mortality = fixed_point(
                lambda old: _users_mortality(function, unfished, *[numbers_under(old)] * 2),
                mortality,
            )
        inner = self.base.dynamics(_with_mortality(unfished, mortality))
        if self.own_curve is not None:
            curve = _OwnCurve(self.unfished_recruits, inner.unfished_ssb, self.own_curve)
            inner = dataclasses.replace(inner, curve=curve)  # type: ignore[arg-type]
        return CustomDynamics(
            inner=inner,
            unfished=inner.unfished,
            unfished_ssb=inner.unfished_ssb,
            unfished_numbers=numbers_under(mortality),
            unfished_mortality=mortality,
            own_mortality=self.own_mortality,
        )

    def parameters(self) -> dict[str, Scalar]:
        return self.base.parameters()

    @property
    def has_constant_recruitment(self) -> bool:
        return self.own_curve is None and self.base.has_constant_recruitment

    def per_recruit(self) -> OperatingModel:
        if self.own_mortality is not None:
            raise InputError(
                "with a natural_mortality of your own, survival depends on the stock's size, so "
                "there is no SPR or other per-recruit reference point"
            )
        return self.base.per_recruit()

    def with_recruits(self, unfished_recruits: ArrayLike) -> Self:
        return eqx.tree_at(lambda old: old.base.unfished_recruits, self, unfished_recruits)


class _OwnCurve(eqx.Module):
    """A user's curve, which works in shares of the unfished `recruits` and `ssb`."""

    recruits: Scalar
    ssb: Scalar
    function: UserFunction = eqx.field(static=True)

    def __call__(self, ssb: Array) -> Array:
        relative = jnp.asarray(self.function(ssb / self.ssb), float)
        return self.recruits * jnp.where(relative >= 0, relative, np.nan)

    def times(self, factor: Scalar) -> "_OwnCurve":
        return _OwnCurve(factor * self.recruits, self.ssb, self.function)


class CustomDynamics(Dynamics):
    """The `inner` step, at the natural mortality that each year's numbers give."""

    inner: InstantaneousDynamics
    unfished: State
    unfished_ssb: Scalar
    unfished_numbers: Float[Array, "group age"]
    unfished_mortality: Float[Array, "group age"]
    own_mortality: UserFunction | None = eqx.field(static=True)

    def step(
        self, state: State, schedule: Schedule, fishing: Array, multiplier: ArrayLike
    ) -> tuple[State, Year]:
        mortality = self._mortality(state, schedule, fishing, multiplier)
        state, year = self.inner.step(
            state, _with_mortality(schedule, mortality), fishing, multiplier
        )
        return state, dataclasses.replace(year, natural_mortality=mortality)

    def take(
        self, state: State, schedule: Schedule, removals: Removals, multiplier: ArrayLike
    ) -> tuple[State, Year, Array]:
        return take_together(self, state, schedule, removals, multiplier)

    def equilibrium(self, schedule: Schedule, fishing: Array) -> State:
        """Return the largest equilibrium. With depensation there is also a lower, unstable one."""
        usual = self.unfished_numbers[:, 0].sum()

        def steady(share: Scalar) -> tuple[State, Scalar]:
            """Return the state and SSB after this share of the unfished recruits in every year."""

            def under(mortality: Array) -> tuple[State, Scalar]:
                return self.inner.steady_stock(
                    _with_mortality(schedule, mortality), fishing, share * usual
                )

            def following(mortality: Array) -> Array:
                return self._mortality(under(mortality)[0], schedule, fishing, 1.0)

            if self.own_mortality is None:
                return under(schedule.natural_mortality)
            return under(fixed_point(following, self.unfished_mortality))

        def excess(share: Scalar) -> Scalar:
            """Return by how much the curve more than replaces that share of recruits."""
            return self.inner.curve(steady(share)[1]) / (share * usual) - 1

        grid = jnp.asarray(_RECRUITS)
        values = jax.lax.stop_gradient(jax.vmap(excess)(grid))
        last = grid.size - 1 - jnp.argmax(values[::-1] > 0)
        share = crossing(excess, grid[last], grid[jnp.minimum(last + 1, grid.size - 1)])
        persists = (values > 0).any()
        # Unless the next larger stock is known to decline, this is no equilibrium.
        is_known = jnp.where(persists, jnp.append(values, np.nan)[last + 1], values[0]) <= 0
        scale = jnp.where(is_known, persists.astype(float), np.nan)
        return jax.tree.map(lambda part: scale * part, steady(share)[0])

    def with_mean_recruitment(self, mean: Scalar) -> Self:
        return dataclasses.replace(self, inner=self.inner.with_mean_recruitment(mean))

    def _mortality(
        self, state: State, schedule: Schedule, fishing: Array, multiplier: ArrayLike
    ) -> Array:
        """Return the year's M: the user's function of its numbers, or else the stock's."""
        if self.own_mortality is None:
            return schedule.natural_mortality
        # Recruits of age 0 from spawning later in the year would depend on the M that is sought.
        # The function sees those that the unfished M would give.
        usual = _with_mortality(schedule, self.unfished_mortality)
        numbers = self.inner.step(state, usual, fishing, multiplier)[1].numbers
        return _users_mortality(self.own_mortality, schedule, numbers, self.unfished_numbers)


def _with_mortality(schedule: Schedule, mortality: Array) -> Schedule:
    """Return the schedule with another natural mortality."""
    return dataclasses.replace(schedule, natural_mortality=mortality)


def _users_mortality(
    function: UserFunction, schedule: Schedule, numbers: Array, unfished: Array
) -> Array:
    """Return the year's M from a user's function, given the `numbers` and `unfished` numbers.

    It is NaN where not above zero, so that every result shows the fault.
    """
    values = schedule.natural_mortality, numbers, unfished, schedule.weight, schedule.fecundity
    names = named_parameters(function.function, 0)
    state = {
        name: jnp.asarray(part) for name, part in zip(_STATE, values, strict=True) if name in names
    }
    with jax.numpy_rank_promotion("allow"):
        mortality = jnp.broadcast_to(jnp.asarray(function(**state), float), numbers.shape)
    return jnp.where(mortality > 0, mortality, np.nan)


@compiled
def _unfished_ssb(model: CustomModel, stock: Stock) -> Scalar:
    return model.dynamics(stock.schedule().at(0)).unfished_ssb


def _check_curve(curve: UserFunction) -> None:
    """Refuse a curve that is negative anywhere, or does not give R0 at the unfished SSB."""
    values = np.asarray(jax.jit(jax.vmap(lambda ssb: curve(ssb)))(np.linspace(0, 2, 41)))
    if values.shape != (41,) or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(
            "must give one number, 0 or more, for SSB from 0 to twice its unfished value"
        )
    if abs(values[20] - 1) > 1e-9:
        raise InputError(
            f"gives {values[20]:.10g} at 1. It takes SSB over unfished SSB and returns recruits "
            "over R0, so it must give 1 there"
        )
