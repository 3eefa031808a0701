"""The benchmark's problems: scenarios of the bundled `mismatch` study, at any number of ages."""

import re
from pathlib import Path

import pandas as pd

from experiments import init_study
from experiments.kinds.simulation.scenario import Scenario
from experiments.loading import load_study


def mismatch_scenario(name: str, ages: int, folder: Path, **estimator: object) -> Scenario:
    """Return a scenario with `ages` ages. Added ones copy the oldest, and are sampled."""
    path = init_study("mismatch", folder)
    stock = folder / "red-snapper"
    for file in ("at_age.csv", "shrimp_selectivity.csv"):
        table = pd.read_csv(stock / file)
        oldest = table[table.age == table.age.max()]
        added = [oldest.assign(age=age) for age in range(table.age.max() + 1, ages)]
        pd.concat([table, *added]).to_csv(stock / file, index=False)
    settings = stock / "stock.toml"
    settings.write_text(re.sub(r"last_age = \d+", f"last_age = {ages - 1}", settings.read_text()))
    changes = {f"estimator.{key}": value for key, value in estimator.items()}
    study = load_study(path, {"observation.ages.handline.last_age": ages - 1} | changes, [name])
    return study.jobs(1)[0].arguments[0]
