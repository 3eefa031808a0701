"""Print, as JSON, the processor seconds of projections and of closed loops without an assessment.

It uses only names that the released version has too, and is run as a script under each.
"""

import json
import time
import timeit
from functools import partial

import mse
import operating_models as om

DRAWS, PROJECTED_YEARS = 10_000, 60
REPLICATES, LOOP_YEARS = 2000, 30


def main() -> None:
    """Time each on the bundled red snapper, as the quickest of five runs."""
    snapper, model = om.load_stock("red-snapper"), om.InstantaneousModel(150, 150)
    stock, variation = snapper.stock, om.RecruitmentVariation(0.3)
    history = om.simulate(stock, model, catch=snapper.catch)
    forecast = mse.Forecast(stock, model, history, PROJECTED_YEARS)
    multipliers = mse.recruitment_draws(variation, forecast.years, DRAWS)
    work = {
        "projections at an F": partial(mse.futures, forecast, multipliers, f=0.15),
        "projections at a catch": partial(mse.futures, forecast, multipliers, catch=5.0),
    }

    monitoring = om.Monitoring([om.IndexSampling("handline", stock.years[-20:], 0.2)], [])
    simulator = om.Simulator(
        stock, model, monitoring, variation, fishing_mortality=history.fishing_mortality
    )
    loop = mse.ClosedLoop(simulator, LOOP_YEARS)
    hockey_stick = mse.Rule("hockey-stick", f=0.15, limit=0.1, trigger=0.4)
    for name, procedure in {
        "a loop at a constant catch": mse.Procedure(mse.Rule("constant-catch", catch=5.0)),
        "a loop on an index's slope": mse.Procedure(mse.Rule("index-slope", index="handline")),
        "a loop with perfect information": mse.Procedure(hockey_stick, mse.PerfectInformation()),
    }.items():
        work[name] = partial(mse.run_procedures, loop, {name: procedure}, REPLICATES)

    fastest = partial(timeit.repeat, timer=time.process_time, repeat=5, number=1)
    print(json.dumps({name: min(fastest(run)) for name, run in work.items()}))


if __name__ == "__main__":
    main()
