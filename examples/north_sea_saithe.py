"""Stochastic reference points for North Sea saithe, beside those of ICES's eqsim.

    python examples/north_sea_saithe.py DATA --out DIR --seed S

DATA has `at_age.csv`, the assessment in the `msy` package of ICES, and may have
`expected_reference_points.csv`, from that package.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmse

BLIM, BTRIGGER, MOST_F = 106_000, 200_000, 1.2
SETTINGS = {
    "mean_f_ages": [3, 6],
    "curves": ["ricker", "segmented"],
    "biology_years": [2004, 2013],
    "selectivity_years": [2004, 2013],
    "f_cv": 0.24,
    "f_phi": 0.42,
    "like_eqsim": True,
    "max_f": MOST_F,
}
CASES = {"constant_f": "constant F", "advice_rule": "advice rule"}


def assessed(folder: Path) -> jaxmse.ConditionedModel:
    """From a table with a row for each year and age."""
    table = pd.read_csv(folder / "at_age.csv").pivot(index="year", columns="age")
    landed = (table.landings_numbers / table.catch_numbers).fillna(1.0).clip(upper=1.0)
    fleet = jaxmse.Fleet(
        "all", 1.0, "numbers", retention=landed.to_numpy(), weight=table.landings_weight.to_numpy()
    )
    stock = jaxmse.Stock(
        name="North Sea saithe",
        years=table.index,
        ages=table.numbers.columns,
        natural_mortality=table.natural_mortality.to_numpy(),
        weight=table.stock_weight.to_numpy(),
        maturity=table.maturity.to_numpy(),
        fleets=[fleet],
        units=jaxmse.Units("thousands", "tonnes", "tonnes"),
    )
    catch = table.landings_numbers.sum(axis=1).to_frame("all")
    data = jaxmse.StockData(stock, catch, (), "", (folder / "at_age.csv",))
    return jaxmse.ConditionedModel.from_numbers(data, table.numbers, table.f)


def summary(curves: pd.DataFrame) -> dict[str, float]:
    """Of one case, under the names that the expected values have."""
    found = {f"f_p{risk:02}": jaxmse.f_at_risk(curves, risk / 100) for risk in (5, 10, 50)}
    for method in ("loess", "linear"):
        peak = jaxmse.msy_range(curves, smoothed=method == "loess")
        found |= {f"fmsy_{method}": peak["f"], f"msy_{method}": peak["yield"]}
        found |= {f"fmsy_{end}_{method}": peak[end] for end in ("lower", "upper")}
    return found | {"f_best_mean": curves.f.iloc[curves.landings_mean.argmax()]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    results = jaxmse.find_reference_points(
        assessed(given.data),
        given.out,
        blim=BLIM,
        btrigger=BTRIGGER,
        overrides=SETTINGS,
        seed=given.seed,
    )
    file, expected = given.data / "expected_reference_points.csv", pd.DataFrame(index=list(CASES))
    expected = pd.read_csv(file, index_col="case") if file.is_file() else expected
    share, rows = {"share_segreg": np.mean(results.curve_draws.curve == "segmented")}, []
    for row, case in CASES.items():
        found = share | summary(results.curves[results.curves.case == case])
        rows += [(1, row, name, expected.loc[row].get(name), own) for name, own in found.items()]
    table = pd.DataFrame(rows, columns=["table", "row", "quantity", "published", "computed"])
    table.to_csv(given.out / "comparison.csv", index=False)
    print(table.drop(columns="table").round(3).to_string(index=False))
    print(f"Report: {given.out / 'report.html'}")


if __name__ == "__main__":
    main()
