"""Replicate populations and their data, reproducible from a seed."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, Scalar

from operating_models.checks import (
    InputError,
    Values,
    checked,
    checked_count,
    checked_number,
    is_traced,
)
from operating_models.dynamics.interface import MAX_FISHING_MORTALITY, OperatingModel
from operating_models.dynamics.recruitment import RecruitmentVariation
from operating_models.engine.batching import map_replicates, replicate_count, select
from operating_models.engine.compiling import numpy_for
from operating_models.engine.randomness import process_key, seed_key
from operating_models.history import History, checked_multipliers, checked_removals, simulate
from operating_models.observation.monitoring import Monitoring
from operating_models.observation.observations import Observations
from operating_models.observation.outside_f import outside_f_window
from operating_models.stock import Stock, span


class Simulator(eqx.Module):
    """A true stock with random recruitment, and the monitoring of it.

    Args:
        catch: `[year, fleet]`. Every replicate tries to take these catches.
        fishing_mortality: `[year, fleet]`. Give this in place of `catch` for every replicate to
            have the same F, and its own catches.
        draws_per_history: Replicates `i` with the same `i // draws_per_history` share a
            population, and differ only in observation error.
        recruitment_multipliers: `[year]`, shared by all replicates, on top of any `recruitment`.
        alternatives: Other models, F and multipliers along a first axis, such as a fit's parameter
            draws. Successive populations take them in turn, in place of those given.
        future_recruitment: The variation after the last year, if it is not `recruitment`.
    """

    stock: Stock
    model: OperatingModel
    monitoring: Monitoring
    recruitment: RecruitmentVariation
    future_recruitment: RecruitmentVariation
    catch: Float[Array, "year fleet"] | None
    fishing_mortality: Float[Array, "year fleet"] | None
    max_fishing_mortality: Scalar
    recruitment_multipliers: Float[Array, " year"]
    alternatives: tuple[OperatingModel, Array, Array] | None
    draws_per_history: int = eqx.field(static=True)

    def __init__(
        self,
        stock: Stock,
        model: OperatingModel,
        monitoring: Monitoring,
        recruitment: RecruitmentVariation | None = None,
        *,
        catch: Values | None = None,
        fishing_mortality: Values | None = None,
        max_fishing_mortality: ArrayLike = MAX_FISHING_MORTALITY,
        draws_per_history: int = 1,
        recruitment_multipliers: Values | None = None,
        alternatives: tuple[OperatingModel, Array, Array] | None = None,
        future_recruitment: RecruitmentVariation | None = None,
    ) -> None:
        model.check(stock)
        monitoring.check(stock)
        target = checked_removals(stock, catch, fishing_mortality)
        if (outside := monitoring.outside_f) is not None and not is_traced(target):
            rows, _ = outside_f_window(stock, outside.age, outside.years)
            if not target[rows][:, ~stock.is_bycatch].any():
                raise InputError(f"outside F: no directed fleet fishes in {span(outside.years)}")
        self.stock, self.model, self.monitoring = stock, model, monitoring
        self.recruitment = recruitment or RecruitmentVariation()
        self.future_recruitment = future_recruitment or self.recruitment
        self.catch = None if catch is None else target
        self.fishing_mortality = target if catch is None else None
        self.max_fishing_mortality = checked_number(
            "max_fishing_mortality", max_fishing_mortality, above=0
        )
        self.draws_per_history = checked_count("draws_per_history", draws_per_history)
        self.recruitment_multipliers = checked_multipliers(recruitment_multipliers, stock.years)
        self.alternatives = alternatives
        if alternatives is not None:
            if catch is not None:
                raise InputError(
                    "alternatives have their own F, so give fishing_mortality, not catch"
                )
            replicate_count(alternatives)
            other, fishing, multipliers = select(alternatives, 0)
            other.check(stock)
            checked_removals(stock, None, fishing)
            checked_multipliers(multipliers, stock.years)

    @property
    def removals(self) -> Float[Array, "year fleet"]:
        """Whichever of `catch` and `fishing_mortality` it was given."""
        return numpy_for(self).asarray(self.fishing_mortality if self.catch is None else self.catch)

    def truth(self, number: Array | np.ndarray | int) -> tuple[OperatingModel, Array | None, Array]:
        """Return a replicate's model, its F, and its recruitment multipliers before any noise.

        The F is None if the simulator is given catches.
        """
        if self.alternatives is None:
            return self.model, self.fishing_mortality, self.recruitment_multipliers
        turn = number // self.draws_per_history % len(self.alternatives[1])
        return jax.tree.map(lambda values: values[turn], self.alternatives)

    def replicate(self, key: PRNGKeyArray, number: Array | int) -> tuple[History, Observations]:
        """Return the truth and data of one replicate. Works under `jit`, `vmap` and `grad`."""
        key = jax.random.fold_in(key, number // self.draws_per_history)
        model, fishing, multipliers = self.truth(number)
        history = simulate(
            self.stock,
            model,
            catch=self.catch,
            fishing_mortality=fishing,
            recruitment_multipliers=multipliers * self.recruitment.draw(key, self.stock.years),
            max_fishing_mortality=self.max_fishing_mortality,
            future_recruitment=self.future_recruitment,
        )
        draw = jax.random.fold_in(process_key(key, "observation"), number % self.draws_per_history)
        return history, self.monitoring.observe(model.applied_to(self.stock), history, draw)

    def replicates(
        self, numbers: int | Sequence[int], *, seed: int = 0, stream: str = "replicates"
    ) -> tuple[History, Observations]:
        """Return the truths and data of the first `numbers` replicates, or of those listed.

        Each array gains a first axis of replicates. Another `stream` gives independent draws
        from the same seed.
        """
        listed = np.arange(numbers) if isinstance(numbers, int | np.integer) else numbers
        checked("replicate numbers", listed, at_least=0, below=2**32)
        key = seed_key(seed, stream)
        return map_replicates(_replicate, (self, key), np.asarray(listed, dtype=np.int64))


def _replicate(
    shared: tuple[Simulator, PRNGKeyArray], number: Array
) -> tuple[History, Observations]:
    simulator, key = shared
    return simulator.replicate(key, number)
