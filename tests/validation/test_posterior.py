"""NUTS on the red snapper problem, and simulation-based calibration on a small stock."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest, truncnorm

from estimators import LogNormal, Normal, Parameter, find_minima, fit, sample_posterior
from experiments.commands.fit.settings import plan_fit
from experiments.kinds.simulation.replicates import prepare
from experiments.loading import load_study, locate
from operating_models import InstantaneousModel, Monitoring, load_stock, select, simulate
from tests.support.fitting import simple_estimator
from tests.support.stocks import simple_monitoring, simple_stock

pytestmark = pytest.mark.validation


def test_four_chains_converge_on_a_c1_data_set():
    study = load_study(locate("mismatch"), {"estimator.pilots": 0}, ["C1"])
    scenario = study.jobs(1)[0].arguments[0]
    data = select(prepare(scenario, 1).simulator.replicates(1, seed=1)[1], 0)
    chains = sample_posterior(scenario.estimator, data, fit(scenario.estimator, data))
    table = chains.table().loc[["R0", "CR", "Md0"]]
    print("\n", table.to_string(), chains.problems())
    assert (table.r_hat < 1.01).all()
    assert (table.ess_bulk > 400).all()


@pytest.mark.parametrize(
    ("model", "settings"), [("conventional", {}), ("density-dependent", {"draws": 10_000})]
)
def test_the_tutorial_stock_is_sampled_cleanly(model, settings):
    """Md mixes too slowly for the default number of draws, as the manual says."""
    stock = load_stock(Path(__file__).parents[2] / "examples/tutorial")
    plan = plan_fit(stock, model, {"posterior.chains": 4})
    data = plan.data.observations
    case = plan.settings.tuned(plan.estimator, data), data  # as `jaxmse fit` samples it
    chains = sample_posterior(*case, find_minima(*case).best, **settings)
    print(
        "\n", chains.statistics["diverging"].mean(), chains.table().r_hat.max(), chains.problems()
    )
    assert chains.statistics["diverging"].mean() < 0.005
    assert not [text for text in chains.problems() if "diverged" not in text]


def test_the_truth_has_a_uniform_rank_among_the_draws():
    stock, generator, sampling = simple_stock(), np.random.default_rng(1), simple_monitoring()
    monitoring = Monitoring(sampling.indices, sampling.compositions, catch_sd=0.05)
    observe = jax.jit(lambda history, key: monitoring.observe(stock, history, key))
    estimator = simple_estimator(
        unfished_recruits=Parameter(prior=LogNormal(100, 0.4)),
        compensation_ratio=Parameter(prior=LogNormal(12, 0.4)),
        density_dependence={0: Parameter(prior=Normal(0.005, 0.01))},
        fishing_mortality=dict.fromkeys(stock.fleet_names, Parameter(prior=LogNormal(0.3, 0.5))),
        index_variance="fixed",
        index_sd=0.15,
        composition_variance=0.05,
        catch_sd=0.05,
    )
    ranks = []
    for number in range(200):
        recruits, ratio = generator.lognormal(np.log([100, 12]), 0.4)
        strength = truncnorm.rvs(-0.5, np.inf, 0.005, 0.01, random_state=generator)
        deviations = generator.normal(0, 0.3, 20)
        fishing = generator.lognormal(np.log(0.3), 0.5, (20, 2)) * stock.is_operating
        truth = simulate(
            stock,
            InstantaneousModel(recruits, ratio, density_dependence={0: strength}),
            fishing_mortality=fishing,
            recruitment_multipliers=np.exp(deviations - 0.045),
        )
        data = observe(truth, jax.random.key(number))
        chains = sample_posterior(
            estimator, data, fit(estimator, data), chains=1, draws=200, warmup=150, seed=number
        )
        true = np.r_[
            np.log([recruits, ratio]),
            strength,
            deviations,
            np.log(np.r_[fishing[:, 0], fishing[3:, 1]]),
        ]
        ranks.append(((chains.vectors[0] < true).sum(axis=0) + generator.random(60)) / 201)
    p_values = pd.DataFrame(ranks, columns=chains.names).apply(
        lambda rank: kstest(rank, "uniform").pvalue
    )
    print("\n", p_values[["R0", "CR", "Md0"]].to_dict(), "least of 60:", p_values.min())
    assert p_values[["R0", "CR", "Md0"]].min() > 0.01
    assert p_values.min() > 0.05 / 60
