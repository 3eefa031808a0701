"""Print the seconds that compiling adds to a Laplace fit, or to NUTS, of a data set like C1's.

It uses only names that the released version has too, and is run as a script under each.
"""

import sys
import time

import estimators as e
import operating_models as om


def main(work: str) -> None:
    """Do the work twice, and print the first time less the second."""
    snapper = om.load_stock("red-snapper")
    stock, truth = snapper.stock, om.InstantaneousModel(150, 150, density_dependence={0: 0.01})
    firsts = {"handline": 1990, "age0": 1972, "age1": 1982, "larval": 1986}
    end, variation = stock.years.stop, om.RecruitmentVariation(0.3)
    monitoring = om.Monitoring(
        [om.IndexSampling(name, range(first, end), 0.2) for name, first in firsts.items()],
        [
            om.AgeSampling("handline", range(1991, end), range(2, 16), 0.2),
            om.AgeSampling("shrimp", range(1992, end), range(3), 0.2),
        ],
    )
    fishing = om.simulate(stock, truth, catch=snapper.catch).fishing_mortality
    simulator = om.Simulator(stock, truth, monitoring, variation, fishing_mortality=fishing)
    batch = simulator.replicates(1)[1]
    estimator = e.CatchAtAge(
        stock,
        compensation_ratio=e.Parameter(prior=e.LogNormal(150, 0.5)),
        density_dependence={0: e.Parameter()},
        recruitment=variation,
        index_variance="separate",
        method="laplace" if work == "laplace" else "mode",
    )
    case = () if work == "laplace" else om.select((batch, e.fit_many(estimator, batch)), 0)
    times = []
    for _ in range(2):
        started = time.perf_counter()
        if work == "laplace":
            assert e.fit_many(estimator, batch, e.warm_start(estimator, batch)).converged.all()
        else:
            e.sample_posterior(estimator, *case, chains=1, draws=20, warmup=20)
        times.append(time.perf_counter() - started)
    print(times[0] - times[1])


if __name__ == "__main__":
    main(sys.argv[1])
