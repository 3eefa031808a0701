"""What all procedures share in a replicate: its history, and every random draw of its future."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from mse.advice.forecast import Forecast
from mse.errors import YearlyError
from mse.loop.closed_loop import ClosedLoop
from mse.loop.recorded_data import SURVIVAL, Scales, own_monitoring
from operating_models import (
    FutureRecruitment,
    History,
    Monitoring,
    Observations,
    OperatingModel,
    State,
    Stock,
    Year,
)
from operating_models.benchmarks.recent_fishery import Fishery, recent_fishery
from operating_models.benchmarks.yields import highest_peak
from operating_models.checks import checked
from operating_models.engine.batching import map_replicates
from operating_models.engine.copying import with_fields
from operating_models.engine.randomness import process_key, process_keys, seed_key, yearly_normals
from operating_models.quantities import at_msy


class Past(NamedTuple):
    """One replicate, or several along a first axis.

    Attributes:
        key: The data of its random key.
        record: The historical years, which only assessments need.
        fishing: Each fleet's F in the last of them.
        pattern: The directed fleets' proportions of F.
        unreported: The yields of the historical years that the first decision has no data of.
            They stand for the limits that were then in force.
        indices: Those that continue. Projected years hold only their multiplicative error.
        recruitment: The process behind `multipliers`, with the history's last deviation.
        bycatch: F before any procedure changes it, and zero for directed fleets.
        mean_bycatch: The same, without its random error.
        benchmarks: The truth's, with bycatch at the mean effort of the last projected year. They
            are those of the loop's yardstick, if it has one.
        unfished_ssb: That of its own future, whatever the yardstick.
        survival: Multiplies the survivors that enter each projected year, and the one after. None
            if they do not vary.
        picks: Of the loop's resampling.
        scales: Of the surveys, if real data are kept.
    """

    number: Int[Array, ""]
    key: Array
    record: Year | None
    state: State
    fishing: Float[Array, " fleet"]
    pattern: Float[Array, " fleet"]
    initial_catch: Scalar
    unreported: Float[Array, " late_year"]
    indices: dict[str, Float[Array, " index_year"]]
    recruitment: FutureRecruitment
    multipliers: Float[Array, " year"]
    implementation: Float[Array, "year sector"]
    bycatch: Float[Array, "year fleet"]
    mean_bycatch: Float[Array, "year fleet"]
    benchmarks: dict[str, Scalar]
    unfished_ssb: Scalar
    survival: Float[Array, "year older_age"] | None = None
    picks: dict[str, Int[Array, " year"]] | None = None
    scales: Scales | None = None

    def key_for(self, process: str) -> PRNGKeyArray:
        """The key of one more source of randomness."""
        return process_key(jax.random.wrap_key_data(self.key, impl="threefry2x32"), process)

    @property
    def observation_key(self) -> PRNGKeyArray:
        """The simulator's own, so that the historical data are those that it would give."""
        return jax.random.fold_in(self.key_for("observation"), 0)


def pasts_of(loop: ClosedLoop, numbers: int | Sequence[int], seed: int, stream: str) -> Past:
    """Of the first `numbers` replicates, or of those listed."""
    listed = np.arange(numbers) if isinstance(numbers, int | np.integer) else numbers
    checked("replicate numbers", listed, at_least=0, below=2**32)
    shared = loop.without_yardstick(), seed_key(seed, stream)
    pasts = map_replicates(_past, shared, np.asarray(listed, np.int64))
    if loop.yardstick is None:
        return pasts
    return pasts._replace(benchmarks=pasts_of(loop.yardstick, numbers, seed, stream).benchmarks)


def truth_of(loop: ClosedLoop, number: Any) -> tuple[OperatingModel, Stock]:
    """A replicate's model, and the loop's stock with that model's selectivity and M."""
    model, past, selectivity = loop.simulator.truth(number)[0], loop.simulator.stock, {}
    recent = model
    if loop.averaged_selectivity:
        recent = _fishery(loop, model, loop.simulator.truth(number)[1]).model
    for name in getattr(recent, "selectivity", {}):
        own, last = (part.applied_to(past).gear(name).selectivity for part in (model, recent))
        later = jnp.repeat(last[-1:], len(loop.years), axis=0)
        if loop.has_future and name in loop.stock.fleet_names:
            later = loop.stock.gear(name).selectivity[len(own) :]
        selectivity[name] = jnp.concatenate([own, later])
    mortality = getattr(model, "adult_mortality", None)
    stock = loop.stock.with_selectivity(selectivity).with_adult_mortality(mortality)
    return model, loop.resampling.averaged(stock, len(loop.years), ("selectivity",))


def realised_stock(loop: ClosedLoop, past: Past) -> Stock:
    """That of `truth_of`, with the replicate's own picks of years and scales of surveys."""
    stock = loop.resampling.realised(truth_of(loop, past.number)[1], past.picks or {})
    return stock if past.scales is None else past.scales.applied_to(stock)


def observed(loop: ClosedLoop, past: Past, record: Year) -> Observations:
    """The data of all the loop's years, whether or not they have been reported."""
    data = _monitoring(loop, past).observe(realised_stock(loop, past), record, past.observation_key)
    return data if loop.recorded is None else loop.recorded.kept_in(data)


def _monitoring(loop: ClosedLoop, past: Past) -> Monitoring:
    levels = {} if past.scales is None else past.scales.levels
    return own_monitoring(
        loop.monitoring, loop.stock.ages, levels, _in_turn(loop.sd_ratios, past.number)
    )


def _in_turn(draws: Any, number: Any) -> Any:
    return jax.tree.map(lambda values: values[number % len(values)], draws)


def surviving(state: State, multipliers: Float[Array, " older_age"]) -> State:
    """With its survivors at each age multiplied."""
    return State(state.survivors * multipliers[None], state.past_ssb)


def _fishery(loop: ClosedLoop, model: OperatingModel, fishing: Array) -> Fishery:
    return recent_fishery(loop.simulator.stock, model, fishing, loop.averaged_selectivity)


def _series(error: YearlyError, key: PRNGKeyArray, processes: list[str], years: range) -> Array:
    """`[year, process]`. Drawing them together compiles sooner."""
    keys = process_keys(key, processes)
    return jax.vmap(lambda own: error.draw(own, years), out_axes=1)(keys)


def _past(shared: tuple[ClosedLoop, PRNGKeyArray], number: Array) -> Past:
    (loop, key), years = shared, shared[0].years
    history, data = loop.simulator.replicate(key, number)
    key, (model, stock) = jax.random.fold_in(key, number), truth_of(loop, number)
    fishery = _fishery(loop, model, history.fishing_mortality)
    usual = zip(stock.fleets, fishery.bycatch_f, strict=True)
    recruitment, multipliers = _recruitment(loop, key, number, history)
    forecast = Forecast(
        loop.simulator.stock,
        model,
        history,
        len(years),
        future=stock,
        fleet_pattern=fishery.pattern if loop.fleet_pattern is None else loop.fleet_pattern,
        bycatch_f={fleet.name: f for fleet, f in usual if fleet.bycatch} | loop.bycatch_f,
        max_fishing_mortality=loop.simulator.max_fishing_mortality,
        recruitment=recruitment,
    )
    held = forecast.held * jnp.broadcast_to(loop.bycatch_effort.mean, len(years))[:, None]
    steady = eqx.tree_at(
        lambda old: (old.held, old.allocation),
        forecast,
        (held, loop.allocation),
        is_leaf=lambda part: part is None,
    )
    fmsy = highest_peak(
        lambda f: steady.equilibrium(f).directed_yield, steady.max_fishing_mortality
    )
    best = at_msy(fmsy, steady.equilibrium(fmsy), steady.max_fishing_mortality)
    unfished_ssb, yields = steady.unfished_ssb(), history.directed_yield
    if loop.recorded is not None:
        yields = loop.recorded.yields(model.applied_to(loop.simulator.stock), history)
    effort = _series(loop.bycatch_effort, key, [f"effort {n}" for n in stock.fleet_names], years)
    errors = _series(loop.implementation, key, [f"implementation {n}" for n in loop.sectors], years)
    past = Past(
        number=number,
        key=jax.random.key_data(key),
        record=history.years_alone(),
        state=history.final_state,
        fishing=history.fishing_mortality[-1],
        pattern=forecast.pattern,
        initial_catch=yields[-1] if loop.initial_catch is None else loop.initial_catch,
        unreported=yields[len(history.years) + 1 - loop.catch_lag :],
        indices={},
        recruitment=recruitment,
        multipliers=multipliers,
        implementation=errors,
        bycatch=forecast.held * effort,
        mean_bycatch=held,
        benchmarks={"unfished_ssb": unfished_ssb, "ssb_msy": best.pop("bmsy"), **best},
        unfished_ssb=unfished_ssb,
        picks=loop.resampling.picks(key, years),
    )
    if (sd := loop.survival_sd) is not None:
        sd = (
            sd
            * jnp.broadcast_to(_in_turn(loop.sd_ratios, number).get(SURVIVAL, 1.0), len(sd) + 1)[1:]
        )
        entered = range(years.start, years.stop + 1)
        normals = yearly_normals(process_key(key, "survival"), entered, sd.shape)
        survival = jnp.exp(
            sd[None] * (normals - sd[None] / 2 * float(loop.survival_bias_correction))
        )
        past = past._replace(state=surviving(past.state, survival[0]), survival=survival)
    own = model.applied_to(loop.simulator.stock)
    if loop.predation is not None:
        past = past._replace(
            record=with_fields(past.record, natural_mortality=own.natural_mortality)
        )
    if loop.recorded is not None:
        past = past._replace(scales=loop.recorded.scales(own, loop.monitoring, history))
    if loop.recorded is not None or loop.sd_ratios:
        rest = jax.tree.map(lambda part: _padded(part, len(years)), past.record)
        data = observed(loop, past, rest)
    index_errors = _monitoring(loop, past).index_errors(past.observation_key)
    for sampling, index in zip(loop.monitoring.indices, data.indices, strict=True):
        if sampling.years.stop == years.stop:
            count = years.start - sampling.years.start
            earlier = _padded(index.values[:count], count - len(index.values[:count]))
            past.indices[index.survey] = jnp.append(earlier, index_errors[index.survey][count:])
    return past


def _padded(values: Array, years: int) -> Array:
    return jnp.pad(values, [(0, years)] + [(0, 0)] * (values.ndim - 1), mode="edge")


def _recruitment(
    loop: ClosedLoop, key: PRNGKeyArray, number: Array, history: History
) -> tuple[FutureRecruitment, Array]:
    """The process, and each projected year's multiplier. Those already estimated are kept."""
    known = jnp.zeros(0)
    if loop.known_multipliers is not None:
        known = _in_turn(loop.known_multipliers, number)
    years, process = (
        loop.years[len(known) :],
        loop.recruitment.after(history.recruitment.last_multiplier),
    )
    if loop.resampling.recruitment is not None:
        simulator = loop.simulator
        every = simulator.truth(number)[2] * simulator.recruitment.draw(key, history.years)
        process, drawn = loop.resampling.recruits(
            key, years, jnp.append(every, known), history.years[0]
        )
    else:
        drawn = (process.after(known[-1]) if len(known) else process).draw(key, years)
    drawn *= loop.recruitment_multipliers[len(known) :]
    return process, jnp.append(known, drawn)[: len(loop.years)]
