"""Posterior sampling against quadrature. `make validate` frees every parameter."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from estimators import LogNormal, Parameter, fit, sample_posterior
from estimators.catch_at_age.following import Following
from estimators.catch_at_age.objective import CatchAtAgeObjective
from estimators.mcmc.adaptation import WindowAdaptation
from estimators.mcmc.density import Unbounded
from operating_models import RecruitmentVariation, maximum_yield, select
from tests.support.fitting import simple_estimator, simple_replicates
from tests.support.stocks import simple_fishing, simple_model, simple_stock


def test_the_map_to_unbounded_coordinates_has_the_jacobian_that_it_claims():
    estimator = simple_estimator(
        unfished_recruits=Parameter(lower=20, upper=900),
        fishing_mortality={"trawl": Parameter(upper=2)},
        initial_state="estimated",
    )
    objective = CatchAtAgeObjective(estimator, select(simple_replicates()[1], 0))
    fishing = simple_fishing()
    vector = np.r_[
        np.log([100, 12]), 0.01, np.zeros(20), np.log(np.r_[fishing[:, 0], fishing[3:, 1]])
    ]
    vector = np.r_[vector, -2, np.zeros(5)]

    @jax.jit
    def at(noise):
        box = objective.layout.box(vector)
        density = Unbounded(objective, box, Following.at(objective, vector, box))
        free = density.near(vector) + noise
        return *density.constrain(free), jax.jacfwd(lambda free: density.constrain(free)[0])(free)

    assert_allclose(at(np.zeros(66))[0], vector, atol=1e-12)
    gaps = []
    for noise in np.random.default_rng(0).normal(0, 0.3, (4, 66)):
        found, log_slope, jacobian = at(noise)
        assert found[2] > 0
        assert found[43:60].max() < np.log(2)
        assert np.abs(jacobian[24:27, 3]).min() > 0  # the line fleet's F does follow recruits
        gaps.append(np.linalg.slogdet(jacobian)[1] - log_slope.sum())
    assert_allclose(gaps, gaps[0], atol=1e-9)

    # R0, CR and the earlier F move the deviations, but not the fish.
    moved = at(np.where(np.isin(np.arange(66), [0, 1, 60]), 0.5, 0.0))[0]
    assert np.abs(moved - vector)[np.r_[3:23, 61:66]].min() > 1e-3
    numbers = jax.jit(lambda vector: objective.population(vector).history.numbers)
    assert_allclose(numbers(moved), numbers(vector), rtol=1e-9)


@pytest.fixture(scope="module")
def case():
    """Only R0 and Md0 are free, and Md0 is pressed against zero."""
    fixed = np.where(simple_fishing() > 0, simple_fishing(), np.nan)
    estimator = simple_estimator(
        compensation_ratio=Parameter(fixed=12, prior=LogNormal(12, 0.5)),
        recruitment=RecruitmentVariation(0),
        fishing_mortality={
            "line": Parameter(fixed=fixed[:, 0]),
            "trawl": Parameter(fixed=fixed[:, 1]),
        },
        catch_sd=0.5,
    )
    data = select(simple_replicates(1, 0.0, 0)[1], 0)
    return (
        estimator,
        data,
        sample_posterior(estimator, data, fit(estimator, data), draws=2000, warmup=300),
    )


@pytest.mark.optimised
def test_draws_equal_quadrature(case):
    estimator, data, chains = case
    table = chains.table()
    assert chains.problems() == []
    recruits, strengths = (
        np.geomspace(60, 200, 150),
        (np.arange(200) + 0.5) * 2 * table.upper["Md0"] / 150,
    )
    grid = np.tile(chains.vectors[0, 0], (150, 200, 1))
    grid[..., 0], grid[..., 2] = np.log(recruits)[:, None], strengths[None, :]
    values = np.asarray(jax.lax.map(jax.vmap(CatchAtAgeObjective(estimator, data).__call__), grid))
    density = np.exp(values.min() - values) / np.exp(values.min() - values).sum()
    for name, points, mass in (
        ("R0", recruits, density.sum(1)),
        ("Md0", strengths, density.sum(0)),
    ):
        shares = np.interp(
            table.loc[name, ["lower", "median", "upper"]], points, np.cumsum(mass) - mass / 2
        )
        assert_allclose(shares, [0.025, 0.5, 0.975], atol=0.025)
    assert_allclose(table.loc["CR", ["lower", "upper"]], 12)


@pytest.mark.optimised
def test_reference_points_follow_for_every_draw(case):
    msy = case[2].derive(lambda model, _: maximum_yield(simple_stock(), model).msy)
    recruits, _, strength = case[2].vectors[1, 7, :3]
    model = simple_model(strength).with_recruits(np.exp(np.asarray(recruits)))
    assert msy.shape == (4, 2000)
    assert_allclose(msy[1, 7], maximum_yield(simple_stock(), model).msy)


@pytest.mark.optimised
def test_chains_that_disagree_or_diverge_are_named(case):
    vectors = case[2].vectors.copy()
    vectors[0, :, 0] += 0.3
    diverging = {"diverging": np.arange(8000).reshape(4, -1) < 3}
    problems = dataclasses.replace(case[2], vectors=vectors, statistics=diverging).problems()
    assert problems[0].startswith("3 draws diverged")
    assert problems[1].startswith("The chains have not converged")
    assert "effective draws" in problems[2]


@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_the_saved_draws(case, tmp_path):
    import arviz

    case[2].to_arviz().to_netcdf(tmp_path / "draws.nc")
    saved = arviz.from_netcdf(tmp_path / "draws.nc")
    assert_allclose(saved.posterior["ssb"].sel(year=2010), saved.posterior["ssb_final"])
    assert_allclose(arviz.rhat(saved, var_names=["R0"])["R0"], case[2].table().r_hat["R0"])
    assert saved.sample_stats["diverging"].shape == (4, 2000)


@pytest.mark.optimised
def test_the_warm_up_tunes_as_blackjax_does():
    import blackjax

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        theirs = blackjax.window_adaptation(
            blackjax.nuts,
            lambda x: -((x / np.array([0.1, 3.0])) ** 2).sum() / 2,
            initial_step_size=0.1,
            target_acceptance_rate=0.9,
        )
        (_, expected), record = theirs.run(jax.random.key(0), np.ones(2), 200)
        ours = WindowAdaptation(0.9, 200)
        # Draws after the warm-up must change nothing.
        draws = jax.tree.map(
            lambda part: np.concatenate([part, part[:9]]),
            (record.state.position, record.info.acceptance_rate),
        )
        tuned, _ = jax.lax.scan(
            lambda old, draw: (ours.after(old, *draw), None),
            ours.first(2),
            (np.arange(209), *draws),
        )
    assert_allclose(tuned.step_size, expected["step_size"], rtol=1e-9)
    assert_allclose(tuned.variances.inverse_mass_matrix, expected["inverse_mass_matrix"], rtol=1e-9)
