"""Describe a stock in Python, and ask how well an assessment would estimate its biomass."""

import numpy as np

import jaxmse

years, ages = range(1985, 2025), np.arange(1, 11)
stock = jaxmse.Stock(
    years=years,
    ages=ages,
    natural_mortality=0.2,
    weight=8 * (1 - np.exp(-0.25 * ages)) ** 3,
    maturity=1 / (1 + np.exp(-2 * (ages - 3.5))),
    fleets=[jaxmse.Fleet("trawl", selectivity=1 / (1 + np.exp(-2 * (ages - 3))))],
    surveys=[jaxmse.Survey("autumn", unit="weight")],
)
recruitment = jaxmse.RecruitmentVariation(sd=0.5)
simulator = jaxmse.Simulator(
    stock,
    jaxmse.InstantaneousModel(unfished_recruits=20, steepness=0.75),
    jaxmse.Monitoring(
        [jaxmse.IndexSampling("autumn", years[10:], sd=0.25)],
        [jaxmse.AgeSampling("trawl", years[10:], range(2, 11), variance=0.15)],
    ),
    recruitment,
    fishing_mortality=np.interp(years, [1985, 2005, 2024], [0.05, 0.6, 0.2])[:, None],
)
estimator = jaxmse.CatchAtAge(
    stock,
    compensation_ratio=jaxmse.Parameter(prior=jaxmse.LogNormal(10, 0.6)),
    recruitment=recruitment,
)

_, pilots = simulator.replicates(8, stream="pilots")
truth, data = simulator.replicates(1000, seed=1)
fits = jaxmse.fit_many(estimator, data, jaxmse.warm_start(estimator, pilots))

errors = (fits.history.ssb[:, -1] / truth.ssb[:, -1] - 1)[fits.converged]
print(f"{fits.converged.sum()} of {len(fits.converged)} fits converged")
print("Error in final SSB at 2.5%, 50% and 97.5%:", np.quantile(errors, [0.025, 0.5, 0.975]))
