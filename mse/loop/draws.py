"""What all procedures share in a replicate: its history, and every random draw of its future."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Scalar

from mse.advice.forecast import Forecast
from mse.errors import YearlyError
from mse.loop.closed_loop import ClosedLoop
from mse.loop.recorded_data import SURVIVAL, SurveyScales, replicate_monitoring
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
from operating_models.benchmarks.recent_fishery import recent_fishery
from operating_models.benchmarks.yields import highest_peak
from operating_models.checks import checked
from operating_models.engine.batching import map_replicates
from operating_models.engine.copying import with_fields
from operating_models.engine.randomness import process_key, process_keys, seed_key, yearly_normals
from operating_models.future_stock import applied_through
from operating_models.observation.lengths import MeanLengths
from operating_models.quantities import at_msy


class ReplicateDraws(NamedTuple):
    """One replicate's history and the random draws of its future, or several along a first axis.

    Attributes:
        number: The replicate's number, from 0.
        key: Its random key, as plain integers.
        record: The historical years, which only assessments and some rules need.
        state: The population on 1 January of the first projected year.
        fishing: Each fleet's F in the last historical year.
        pattern: The directed fleets' proportions of F.
        initial_catch: The limit in force until the first decision applies.
        unreported: The catches of the historical years that the first decision has no data of. They
            stand for the limits that were then in force.
        indices: By survey, the values of each index that goes on into the projected years. Those
            years hold only their multiplicative error.
        recruitment: The process behind `multipliers`, with the history's last deviation.
        multipliers: On the stock-recruit curve, in each projected year.
        implementation: Each sector's catch over its share of the limit.
        bycatch: F before any procedure changes it, and zero for directed fleets.
        mean_bycatch: The same, without its random error.
        benchmarks: The true `unfished_ssb`, `fmsy`, `msy` and `ssb_msy`, with bycatch at the mean
            effort of the last projected year. If the loop is judged by another, they are that
            one's.
        unfished_ssb: The unfished SSB of this loop's own future, even if another loop judges it.
        survival: Multiplies the survivors that enter each projected year, and the one after. None
            if they do not vary.
        picks: For resampled "biology" and "selectivity", which year of the pool each projected year
            repeats.
        scales: Multipliers that put simulated surveys on the scale of the real ones. None unless
            real data are kept.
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
    scales: SurveyScales | None = None

    def key_for(self, process: str) -> PRNGKeyArray:
        """Return the key of one more source of randomness."""
        return process_key(jax.random.wrap_key_data(self.key, impl="threefry2x32"), process)

    @property
    def observation_key(self) -> PRNGKeyArray:
        """The simulator's own key, so that the historical data are those that it would give."""
        return jax.random.fold_in(self.key_for("observation"), 0)


def replicate_draws(
    loop: ClosedLoop, numbers: int | Sequence[int], seed: int, stream: str, *, record: bool = True
) -> ReplicateDraws:
    """Return the draws of the first `numbers` replicates, or of those listed.

    Each name of a `stream` gives independent draws from the same seed. Without their `record` of
    the historical years, they are much smaller and quicker to make.
    """
    listed = np.arange(numbers) if isinstance(numbers, int | np.integer) else numbers
    checked("replicate numbers", listed, at_least=0, below=2**32)
    shared = loop.without_yardstick(), seed_key(seed, stream)
    draw = _draw_replicate if record else _draw_without_record
    batch = map_replicates(draw, shared, np.asarray(listed, np.int64))
    if loop.yardstick is None:
        return batch
    return batch._replace(
        benchmarks=replicate_draws(loop.yardstick, numbers, seed, stream, record=record).benchmarks
    )


def truth_of(loop: ClosedLoop, number: Array) -> tuple[OperatingModel, Stock]:
    """Return a replicate's model, and the loop's stock with that model applied.

    Projected years have the means of whatever is resampled, as benchmarks do.
    """
    historical, (model, fishing, _) = loop.simulator.stock, loop.simulator.truth(number)
    recent = {}
    if loop.fishery.averaged_selectivity:
        averaged = recent_fishery(historical, model, jnp.asarray(fishing), True).model.applied_to(
            historical
        )
        recent = {fleet.name: fleet.selectivity for fleet in averaged.fleets}
    process = loop.process
    stock = applied_through(model, loop.stock, len(historical.years), recent, process.has_future)
    return model, process.resampling.averaged(stock, process.unassessed_years, len(loop.years))


def realised_stock(loop: ClosedLoop, draws: ReplicateDraws) -> Stock:
    """Return the stock of `truth_of`, with the replicate's picks of years and scales of surveys."""
    stock = loop.process.resampling.realised(truth_of(loop, draws.number)[1], draws.picks or {})
    return stock if draws.scales is None else draws.scales.applied_to(stock)


def observed(loop: ClosedLoop, draws: ReplicateDraws, record: Year) -> Observations:
    """Return the data sampled from the true `record` of all the loop's years, reported or not."""
    keys = {MeanLengths.label: draws.key_for("lengths")}
    stock, recorded = realised_stock(loop, draws), loop.reporting.recorded
    data = _monitoring(loop, draws).observe(stock, record, draws.observation_key, keys)
    return data if recorded is None else recorded.kept_in(data, loop.years[0])


def surviving(state: State, multipliers: Float[Array, " older_age"]) -> State:
    """Return the state with its survivors at each age multiplied."""
    return State(state.survivors * multipliers[None], state.past_ssb)


def _draw_replicate(shared: tuple[ClosedLoop, PRNGKeyArray], number: Array) -> ReplicateDraws:
    """Simulate one replicate's history, find its benchmarks, and draw its future's errors."""
    loop, seed = shared
    fishery, recorded, years = loop.fishery, loop.reporting.recorded, loop.years
    history, data = loop.simulator.replicate(seed, number)
    key, model = jax.random.fold_in(seed, number), loop.simulator.truth(number)[0]
    historical = model.applied_to(loop.simulator.stock)
    recruitment, multipliers = _recruitment(loop, key, number, history)
    forecast = _usual_future(loop, number, history, recruitment)
    mean_bycatch = (
        forecast.held * jnp.broadcast_to(fishery.bycatch_effort.mean, len(years))[:, None]
    )
    benchmarks = _benchmarks(
        with_fields(forecast, held=mean_bycatch, allocation=fishery.allocation)
    )
    efforts = [f"effort {name}" for name in historical.fleet_names]
    sectors = [f"implementation {name}" for name in fishery.sectors]

    catches = history.directed_catch
    if recorded is not None:
        catches = recorded.directed_catch(historical, history)
    record, survival = history.years_alone(), _survival(loop, key, number)
    if loop.process.predation is not None:
        record = with_fields(record, natural_mortality=historical.natural_mortality)
    draws = ReplicateDraws(
        number=number,
        key=jax.random.key_data(key),
        record=record,
        state=history.final_state
        if survival is None
        else surviving(history.final_state, survival[0]),
        fishing=history.fishing_mortality[-1],
        pattern=forecast.pattern,
        initial_catch=catches[-1] if fishery.initial_catch is None else fishery.initial_catch,
        unreported=catches[len(history.years) + 1 - loop.reporting.catch_lag :],
        indices={},
        recruitment=recruitment,
        multipliers=multipliers,
        implementation=_errors(fishery.implementation, key, sectors, years),
        bycatch=forecast.held * _errors(fishery.bycatch_effort, key, efforts, years),
        mean_bycatch=mean_bycatch,
        benchmarks=benchmarks,
        unfished_ssb=benchmarks["unfished_ssb"],
        survival=survival,
        picks=loop.process.resampling.picks(key, years),
        scales=None if recorded is None else recorded.scales(historical, loop.monitoring, history),
    )
    if recorded is not None or loop.reporting.sd_ratios:
        data = observed(loop, draws, jax.tree.map(lambda part: _padded(part, len(years)), record))
    return draws._replace(indices=_continuing_indices(loop, draws, data))


def _draw_without_record(shared: tuple[ClosedLoop, PRNGKeyArray], number: Array) -> ReplicateDraws:
    return _draw_replicate(shared, number)._replace(record=None)


def _usual_future(
    loop: ClosedLoop, number: Array, history: History, recruitment: FutureRecruitment
) -> Forecast:
    """Return the replicate's future without any random error, as its benchmarks assume it."""
    historical, fishery = loop.simulator.stock, loop.fishery
    model, stock = truth_of(loop, number)
    recent = recent_fishery(
        historical, model, history.fishing_mortality, fishery.averaged_selectivity
    )
    usual_bycatch = zip(stock.fleets, recent.bycatch_f, strict=True)
    forecast = Forecast(
        historical,
        model,
        history,
        len(loop.years),
        fleet_pattern=recent.pattern if fishery.fleet_pattern is None else fishery.fleet_pattern,
        bycatch_f={fleet.name: f for fleet, f in usual_bycatch if fleet.bycatch}
        | fishery.bycatch_f,
        max_fishing_mortality=loop.simulator.max_fishing_mortality,
        recruitment=recruitment,
    )
    return with_fields(forecast, schedule=stock.schedule().at(slice(len(historical.years), None)))


def _benchmarks(forecast: Forecast) -> dict[str, Scalar]:
    """Return the unfished SSB, MSY, FMSY and the SSB at MSY, by their names in `Trajectories`."""
    cap = forecast.max_fishing_mortality
    fmsy = highest_peak(lambda f: forecast.equilibrium(f).directed_yield, cap)
    best = at_msy(fmsy, forecast.equilibrium(fmsy), cap)
    return {"unfished_ssb": forecast.unfished_ssb(), "ssb_msy": best.pop("bmsy"), **best}


def _recruitment(
    loop: ClosedLoop, key: PRNGKeyArray, number: Array, history: History
) -> tuple[FutureRecruitment, Array]:
    """Return the model of future recruitment, and each projected year's multiplier on the curve.

    Projected years that have already been assessed keep their estimated multipliers.
    """
    process, known = loop.process, jnp.zeros(0)
    if process.known_multipliers is not None:
        known = _in_turn(process.known_multipliers, number)
    years = loop.years[len(known) :]
    variation = process.recruitment.after(history.recruitment.last_multiplier)
    if process.resampling.recruitment is not None:
        simulator = loop.simulator
        historical = simulator.truth(number)[2] * simulator.recruitment.draw(key, history.years)
        variation, drawn = process.resampling.recruits(
            key, years, jnp.append(historical, known), history.years[0]
        )
    else:
        drawn = (variation.after(known[-1]) if len(known) else variation).draw(key, years)
    drawn *= process.recruitment_multipliers[len(known) :]
    return variation, jnp.append(known, drawn)[: len(loop.years)]


def _survival(loop: ClosedLoop, key: PRNGKeyArray, number: Array) -> Array | None:
    """Return lognormal multipliers on the survivors that enter each projected year and the next.

    The result is None if survival does not vary.
    """
    if (sd := loop.process.survival_sd) is None:
        return None
    ratio = _in_turn(loop.reporting.sd_ratios, number).get(SURVIVAL, 1.0)
    # A ratio by age includes the first age, which has no survivors.
    sd = (sd * jnp.broadcast_to(ratio, len(sd) + 1)[1:])[None]
    entered = range(loop.years.start, loop.years.stop + 1)
    normals = yearly_normals(process_key(key, "survival"), entered, sd.shape[1:])
    return jnp.exp(sd * (normals - sd / 2 * float(loop.process.survival_bias_correction)))


def _continuing_indices(
    loop: ClosedLoop, draws: ReplicateDraws, data: Observations
) -> dict[str, Array]:
    """Return each index that goes on: its historical values, and then its errors to come."""
    errors, indices = _monitoring(loop, draws).index_errors(draws.observation_key), {}
    for sampling, index in zip(loop.monitoring.indices, data.indices, strict=True):
        if sampling.years.stop == loop.years.stop:
            count = loop.years.start - sampling.years.start
            earlier = _padded(index.values[:count], count - len(index.values[:count]))
            indices[index.survey] = jnp.append(earlier, errors[index.survey][count:])
    return indices


def _monitoring(loop: ClosedLoop, draws: ReplicateDraws) -> Monitoring:
    """Return the loop's monitoring with this replicate's catchabilities and sds."""
    levels = {} if draws.scales is None else draws.scales.levels
    ratios = _in_turn(loop.reporting.sd_ratios, draws.number)
    return replicate_monitoring(loop.monitoring, loop.stock.ages, levels, ratios)


def _in_turn(draws: PyTree, number: Array) -> PyTree:
    """Return the parameter draw of the replicate with this `number`, cycling through the draws."""
    return jax.tree.map(lambda values: values[number % len(values)], draws)


def _errors(error: YearlyError, key: PRNGKeyArray, processes: list[str], years: range) -> Array:
    """Return `[year, process]` draws of an error, independent for each name in `processes`.

    Drawing them together compiles sooner.
    """
    return jax.vmap(lambda one: error.draw(one, years), out_axes=1)(process_keys(key, processes))


def _padded(values: Array, years: int) -> Array:
    """Return yearly values with their last repeated for so many more years."""
    return jnp.pad(values, [(0, years)] + [(0, 0)] * (values.ndim - 1), mode="edge")
