"""The North Sea cod MSE of ICES (2019), with SAM's model refitted at every decision.

    python examples/north_sea_cod.py DATA --out DIR --replicates N --seed S

DATA has the assessment's SAM folder as `stock`, and may have `published_results.csv` and
`expected_first_advice.csv`. `--only` takes other names from `north_sea_cod.toml`.
"""

import argparse
import shutil
from pathlib import Path

import pandas as pd

import jaxmse

STUDY = Path(__file__).with_suffix(".toml")
USUAL = ["no-fishing", "A-0.31-150000", "A-0.38-170000", "shortcut-A-0.38-170000"]
MODELS = {"base": "cod4", "alt1": "cod4_alt1"}
NAMES = {"catch_median": "catch_median", "ssb_median": "ssb_median", "f_median": "fbar_median"}
NAMES |= {name: name for name in ("risk1", "risk3", "iav")}
DRAWS = 1000


def settings_from(data: Path, fit: jaxmse.Results) -> dict[str, object]:
    """The catch multipliers are not refitted.

    The published runs gave every replicate the selectivity of one draw. `f_of_first_draw.csv` is
    such a draw. Without that file, each replicate has its own.
    """
    one = data.resolve() / "f_of_first_draw.csv"
    held = fit.parameters[fit.parameters.sam_name == "logScale"]
    return {
        "estimators.sam.fixed": dict(zip(held.parameter, held.value, strict=True)),
    } | ({"loop.resample.f_at_age": str(one)} if one.is_file() else {})


def published_row(data: Path, model: str, name: str) -> pd.Series:
    """Empty if there is none."""
    if not (file := data / "published_results.csv").is_file():
        return pd.Series(dtype=float)
    rule, f, trigger, *banking = (
        ("F0-0-0" if name == "no-fishing" else name).removeprefix("shortcut-").split("-")
    )
    table = (
        pd.read_csv(file)
        .set_index(["OM", "HCR", "Ftrgt", "Btrigger", "BB"])
        .sort_values("TACconstr")
    )
    rows = table[table.index == (MODELS[model], rule, float(f), float(trigger), bool(banking))]
    return rows.iloc[0] if len(rows) else pd.Series(dtype=float)


def first_advice(data: Path, name: str, paths: pd.DataFrame) -> list[tuple[str, float, float]]:
    """Every replicate has the same, from the real data."""
    file, first = data / "expected_first_advice.csv", paths[paths.year == 2019].iloc[0]
    if not file.is_file():
        return []
    table = pd.read_csv(file)
    names = [f"A-{row.f_target:.2f}-{row.b_trigger:.0f}" for row in table.itertuples()]
    if name not in names:
        return []
    expected = table.iloc[names.index(name)]
    f = expected.f_target * min(first.perceived_ssb / expected.b_trigger, 1)
    found = {"ssb_2019": first.perceived_ssb, "f_2019": f, "tac_2019": first.advised}
    return [(quantity, expected[quantity], value) for quantity, value in found.items()]


def comparison(data: Path, results: jaxmse.Results) -> pd.DataFrame:
    """A row for each procedure and published quantity. Other operating models prefix their name."""
    rows = []
    for (model, name), periods in results.periods.groupby(
        ["operating_model", "procedure"], sort=False
    ):
        paths = results.trajectories.query("operating_model == @model and procedure == @name")
        if name == "search":
            best = results.grid[results.grid.is_best].iloc[0]
            name = f"A-{best.ftarget:.2f}-{best.btrigger:.0f}"
            label = f"search: {name}"
        else:
            label = name
        published, label = (
            published_row(data, model, name),
            label if model == "base" else f"{model}: {label}",
        )
        for period in periods.to_dict("records"):
            for ours, theirs in NAMES.items():
                quantity = f"{theirs}_{period['period']}"
                rows.append((1, label, quantity, published.get(quantity), period[ours]))
        rows += [(2, label, *own) for own in first_advice(data, name, paths)]
    return pd.DataFrame(rows, columns=["table", "row", "quantity", "published", "computed"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=USUAL, metavar="NAME")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()

    folder = given.out.with_name(f"{given.out.name}-assessment")
    settings = {"draws": DRAWS}
    fit = jaxmse.fit_stock(
        given.data / "stock", folder, model="state-space", overrides=settings, seed=given.seed
    )
    results = jaxmse.run_study(
        shutil.copy(STUDY, folder),
        given.out,
        replicates=given.replicates,
        seed=given.seed,
        only=given.only + ["base"] * MODELS.keys().isdisjoint(given.only),
        overrides=settings_from(given.data, fit),
        workers=given.workers,
        progress=True,
    )
    table = comparison(given.data, results)
    table.to_csv(given.out / "comparison.csv", index=False)
    shown = table[table.quantity.str.endswith(("_long", "_2019"))].drop(columns="table")
    print(shown.round(3).to_string(index=False))
    print(f"Report: {given.out / 'report.html'}")


if __name__ == "__main__":
    main()
