"""Landings, discards, dead discards and total catch are four quantities (invariant 16)."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from experiments import import_stock
from operating_models import (
    DiscardAges,
    DiscardAgeSampling,
    Discards,
    DiscardSampling,
    DiscreteModel,
    Fleet,
    InputError,
    InstantaneousModel,
    Monitoring,
    Simulator,
    equilibrium,
    load_stock,
    maximum_yield,
    per_recruit,
    reference_points,
    simulate,
)
from operating_models.gears import Period
from operating_models.observation.index import expected_index
from tests.support import discarding
from tests.support.discarding import FISHING, WEIGHT, YEARS, discarding_stock, fates_by_baranov
from tests.support.text_formats import Drawn

MODEL = InstantaneousModel(1000, curve="constant")


@pytest.mark.parametrize("includes", [False, True])
def test_each_quantity_follows_the_catch_equation_with_its_own_weights(includes):
    history = simulate(discarding_stock(includes), MODEL, fishing_mortality=FISHING)
    landings, discards, dead = fates_by_baranov(np.array(history.numbers[:, 0]), FISHING)
    assert_allclose(history.landings[:, 0], landings)
    assert_allclose(history.directed_yield, landings)
    assert_allclose(history.discards[:, 0], discards)
    assert_allclose(history.dead_discards[:, 0], dead)
    assert_allclose(history.catch[:, 0], landings + includes * dead)
    assert_allclose(history.directed_catch, landings + includes * dead)


@pytest.mark.parametrize("includes", [False, True])
def test_fmsy_is_the_peak_of_landings_whatever_the_recorded_catch_counts(includes):
    grid = np.arange(0.1, 1, 0.0005)
    landings = [discarding.landings_per_recruit(f) for f in grid]
    best = maximum_yield(discarding_stock(includes), MODEL)
    assert float(best.fmsy) == pytest.approx(grid[np.argmax(landings)], abs=0.001)
    assert float(best.msy) == pytest.approx(1000 * max(landings), rel=1e-6)


@pytest.mark.parametrize("includes", [False, True])
def test_yield_per_recruit_and_fmax_are_of_landings_whatever_the_recorded_catch_counts(includes):
    stock, grid = discarding_stock(includes), np.arange(0.1, 1, 0.0005)
    landed = per_recruit(stock, MODEL, [0.4]).directed_yield
    assert float(landed) == pytest.approx(discarding.landings_per_recruit(0.4), rel=1e-10)
    fmax = grid[np.argmax([discarding.landings_per_recruit(f) for f in grid])]
    assert reference_points(stock, MODEL).table().f["Fmax"] == pytest.approx(fmax, abs=0.001)

    pulsed = DiscreteModel(1000, 5.0)
    year = equilibrium(stock, pulsed, [0.2])
    landed = per_recruit(stock, pulsed, [0.2]).directed_yield
    assert float(landed) == pytest.approx(float(year.directed_yield / year.recruits), rel=1e-8)


def three_fleets(random):
    """One of each kind: it records its landings, or all that it kills, or is bycatch."""

    def schedules():
        keys = "selectivity", "retention", "discard_mortality", "discard_weight"
        return dict(zip(keys, random.uniform(0.05, 1, (4, len(YEARS), 5)), strict=True))

    fleets = [
        Fleet("landed", weight=2.0, timing=0.2, **schedules()),
        Fleet("total", weight=2.0, timing=0.6, catch_includes_discards=True, **schedules()),
        Fleet("shrimp", catch_unit="numbers", timing=0.6, bycatch=True, **schedules()),
    ]
    return dataclasses.replace(discarding_stock(), fleets=fleets)


@settings(max_examples=5)
@given(st.integers(0, 1000))
@pytest.mark.parametrize(
    "model",
    [InstantaneousModel(1000, 8, density_dependence={1: 1e-3}), DiscreteModel(1000, 8)],
    ids=["instantaneous", "discrete"],
)
def test_every_dead_fish_is_counted_once(model, seed):
    random = np.random.default_rng(seed)
    stock = three_fleets(random)
    history = jax.device_get(
        simulate(stock, model, fishing_mortality=random.uniform(0, 0.5, (len(YEARS), 3)))
    )
    schedule = stock.schedule()
    # Natural deaths, by the trapezoid rule on the numbers that the dynamics say were there.
    steps = 400
    periods = [Period(step / steps, 1 / steps) for step in range(steps)]
    alive = history.numbers_at(stock, periods)
    crowding = history.density_dependent_mortality
    rate = np.full(alive.shape, discarding.M)
    if crowding is not None:
        rate[..., :1] += crowding * alive[..., :1] / history.numbers[..., :1]
    natural = np.mean(rate * alive, axis=0)
    left = history.numbers - natural - history.deaths_at_age(schedule).sum(axis=1)
    following = np.concatenate([left[..., :-2], left[..., -2:].sum(axis=-1, keepdims=True)], -1)
    assert_allclose(following[:-1], history.numbers[1:, :, 1:], rtol=1e-5)

    assert_allclose(history.catch[:, 0], history.landings[:, 0])
    assert_allclose(history.catch[:, 1], history.landings[:, 1] + history.dead_discards[:, 1])
    assert_allclose(history.catch[:, 2], history.dead_discards_at_age[:, 2].sum(axis=(1, 2)))
    assert not history.landings[:, 2].any()
    assert_allclose(history.directed_catch, history.catch[:, :2].sum(axis=1))
    assert_allclose(history.ssb_by_group.sum(axis=1), history.ssb)


@pytest.mark.parametrize(("harvest", "has_fished"), [(0.1, True), (0.25, True), (0.9, False)])
def test_a_survey_sees_a_pulse_of_fishing_wholly_or_not_at_all(harvest, has_fished):
    stock = discarding_stock(retention=np.ones(5), timing=harvest)
    history = jax.device_get(simulate(stock, DiscreteModel(1000, 8), fishing_mortality=FISHING))
    left = 1 - has_fished * discarding.SELECTIVITY * (1 - np.exp(-FISHING))
    expected = (history.numbers[:, 0] * np.exp(-0.25 * discarding.M) * left) @ WEIGHT
    assert_allclose(expected_index(stock, history, "spring", YEARS), expected)


def test_simulated_discards_scatter_about_the_true_ones():
    records = [
        DiscardSampling("net", YEARS, 0.2, missing=[2003]),
        DiscardAgeSampling("net", YEARS, 80),
    ]
    simulator = Simulator(
        discarding_stock(), MODEL, Monitoring(records=records), fishing_mortality=FISHING
    )
    truths, data = simulator.replicates(300)
    totals, ages = data.of_kind(Discards), data.of_kind(DiscardAges)
    errors = np.log(totals.amount / fates_by_baranov(truths.numbers[:, :, 0], FISHING)[2])
    assert abs(errors.mean()) < 0.01
    assert errors.std() == pytest.approx(0.2, abs=0.01)
    assert totals.observed[0].tolist() == [year != 2003 for year in YEARS]
    true = truths.dead_discards_at_age[0, :, 0, 0]
    assert_allclose(
        ages.proportions.mean(axis=0), true / true.sum(axis=1, keepdims=True), atol=0.02
    )


def test_data_on_discards_that_cannot_exist_are_refused():
    monitoring = Monitoring(records=[DiscardSampling("net", YEARS, 0.2)])
    with pytest.raises(InputError, match="already includes them"):
        monitoring.check(discarding_stock(includes=True))
    with pytest.raises(InputError, match="leave no dead discards"):
        monitoring.check(discarding_stock(retention=np.ones(5)))
    with pytest.raises(InputError, match="weigh more than its whole catch"):
        discarding_stock(includes=True, discard_weight=9.0)


class SamFolder:
    """SAM's files, with a share landed and a weight for each part of the catch."""

    def __init__(self, folder):
        folder.mkdir()
        self.drawn = Drawn(3)
        self.folder = self.drawn.lowestoft(folder)
        self.landed = np.random.default_rng(1).uniform(0.1, 1, self.drawn.catch.shape).round(2)
        self.discard_weight = 0.5 * self.drawn.catch_weight
        dead = (1 - self.landed) * self.discard_weight
        self.landed_weight = (self.drawn.catch_weight - dead) / self.landed

    def read(self, **tables):
        for name, values in tables.items():
            rows = "\n".join(" ".join(map(repr, row)) for row in values.tolist())
            text = f"Title\n1 2\n2001 {2000 + len(values)}\n1 4\n1\n{rows}\n"
            (self.folder / f"{name}.dat").write_text(text)
        data = load_stock(self.folder)
        return data, data.stock.fleets[0]


@pytest.mark.parametrize("given", [("lw", "dw"), ("lw",), ("dw",)])
def test_sam_s_three_files_divide_the_catch_and_any_one_weight_implies_the_other(tmp_path, given):
    sam = SamFolder(tmp_path / "sam")
    weights = {"lw": sam.landed_weight, "dw": sam.discard_weight}
    data, fleet = sam.read(lf=sam.landed, **{name: weights[name] for name in given})
    assert fleet.catch_includes_discards
    assert_allclose(data.catch.to_numpy()[:, 0], sam.drawn.catch.sum(axis=1))
    assert_allclose(fleet.retention[:, 0], sam.landed)
    assert_allclose(fleet.weight[:, 0], sam.drawn.catch_weight)
    assert_allclose(fleet.landed_weight[:, 0], sam.landed_weight)
    is_discarded = sam.landed < 1
    assert_allclose(fleet.discard_weight[:, 0][is_discarded], sam.discard_weight[is_discarded])
    assert not any("discard" in warning for warning in data.warnings)

    import_stock(data, tmp_path / "saved")
    again = load_stock(tmp_path / "saved").stock.fleets[0]
    assert again.catch_includes_discards
    assert_allclose(again.landed_weight, fleet.landed_weight)


def test_weights_that_do_not_add_up_keep_those_of_the_parts_and_say_so(tmp_path):
    sam = SamFolder(tmp_path / "sam")
    data, fleet = sam.read(lf=sam.landed, lw=2 * sam.landed_weight, dw=sam.discard_weight)
    assert_allclose(fleet.landed_weight[:, 0], 2 * sam.landed_weight)
    assert any("do not add up" in warning for warning in data.warnings)


def test_a_short_file_of_landed_shares_goes_on_as_in_its_last_year(tmp_path):
    sam = SamFolder(tmp_path / "sam")
    data, fleet = sam.read(lf=sam.landed[:5])
    assert_allclose(fleet.retention[5:, 0], np.tile(sam.landed[4], (3, 1)))
    assert any("missing for 12 catches" in warning for warning in data.warnings)


def test_landed_shares_in_percent_are_refused(tmp_path):
    sam = SamFolder(tmp_path / "sam")
    with pytest.raises(InputError, match=r"lf\.dat"):
        sam.read(lf=100 * sam.landed)
