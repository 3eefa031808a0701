"""Fit both models of Forrest et al. (2013, section 2.3) to western Gulf red snapper, 1880-2008.

The data are those of the SEDAR 52 assessment, which are not part of jaxmse. Give the path of the
folder that holds its tables in `csv/`.
`docs/background/western-red-snapper.md` describes them and the results.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxmse

YEARS = range(1880, 2009)
DIRECTED = ["HL_W", "LL_W", "MRIP_W", "HBT_W", "C_Clsd_W", "R_Clsd_W"]
INDICES = {"handline": "HL_W", "age0": "Fall_W", "age1": "Sum_W", "larval": "Larv_W"}
SHORTEST_AGED = 12  # cm


def western(folder: Path, name: str) -> pd.DataFrame:
    """The western rows of one table, up to the last year."""
    table = pd.read_csv(folder / "csv" / f"{name}.csv")
    return table[(table.region == "west") & (table.year <= YEARS[-1])]


def by_fleet(folder: Path, name: str, column: str) -> pd.DataFrame:
    """One column of a table, by year and fleet."""
    table = western(folder, name).pivot(index="year", columns="fleet", values=column)
    return table.reindex(YEARS)


def read_stock(folder: Path, paper_mortality: bool) -> jaxmse.Stock:
    """SEDAR 52's biology and selectivity, with its six directed fleets as one."""
    blocks = western(folder, "selectivity_blocks").set_index(["fleet", "year", "age"]).selectivity
    selectivity = {
        fleet: blocks[fleet].unstack().reindex(YEARS, method="ffill").to_numpy()
        for fleet in blocks.index.unique("fleet")
    }
    fishing = by_fleet(folder, "apical_F", "F").fillna(0)
    directed = sum(fishing[[fleet]].to_numpy() * selectivity[fleet] for fleet in DIRECTED)
    biology = pd.read_csv(folder / "csv" / "biology.csv")
    long_enough = norm.sf(SHORTEST_AGED, biology.length_mid_cm, biology.sd_length_mid_cm)
    return jaxmse.Stock(
        years=YEARS,
        ages=biology.age,
        natural_mortality=[1.0, 0.6, *[0.1] * 19] if paper_mortality else biology.M.to_numpy(),
        weight=biology.weight_mid_kg.to_numpy(),
        maturity=(biology.fecundity_eggs > 0).to_numpy(float),
        fecundity=biology.fecundity_eggs.to_numpy() / 1e6,  # so SSB is in 1e12 eggs
        fleets=[
            jaxmse.Fleet("directed", directed / directed.max(axis=1, keepdims=True), "numbers"),
            jaxmse.Fleet("shrimp", selectivity["Shr_W"], "numbers", bycatch=True, first_year=1946),
        ],
        surveys=[
            jaxmse.Survey("handline", selectivity["HL_W"], unit="weight"),
            jaxmse.Survey("age0", (biology.age == 0).to_numpy(float)),
            jaxmse.Survey("age1", (biology.age == 1).to_numpy(float)),
            jaxmse.Survey("larval", unit="ssb"),
            # Like the trawls themselves, it meets the mean numbers over the year.
            jaxmse.Survey("bycatch from 12 cm", selectivity["Shr_W"] * long_enough, duration=1),
        ],
    )


def read_observations(folder: Path, observed_bycatch: bool, aged_from: str) -> jaxmse.Observations:
    """Dead fish in millions, four indices and two age compositions.

    The bycatch ages are compared with the fleet or survey `aged_from`.
    """
    dead = by_fleet(folder, "fleet_timeseries", "dead_thousand") / 1000
    if observed_bycatch:  # from 1973, since the row for 1972 holds a value for many years
        dead.update(by_fleet(folder, "obs_discards", "thousand_fish").Shr_W.loc[1973:] / 1000)
    indices = by_fleet(folder, "obs_indices", "value")
    indices = indices.where(indices > 0)  # a zero has no log
    aged = western(folder, "obs_age_comps").query("used_in_fit == 1")

    def ages(
        source: str, fleet: str, partition: str, first: int, last: int
    ) -> jaxmse.AgeComposition:
        rows = aged[(aged.fleet == fleet) & (aged.partition == partition)]
        table = rows.pivot(index="year", columns="age", values="value").loc[:, first:last]
        years = range(table.index[0], YEARS.stop)
        return jaxmse.AgeComposition(source, years[0], first, table.reindex(years))

    return jaxmse.Observations(
        np.column_stack([dead[DIRECTED].sum(axis=1), dead.Shr_W]),
        [jaxmse.Index(survey, YEARS[0], indices[fleet]) for survey, fleet in INDICES.items()],
        [ages("handline", "HL_W", "retained", 2, 15), ages(aged_from, "Shr_W", "discard", 0, 2)],
    )


def main() -> None:
    """Print each model's mode and posterior."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=1000, help="from each of four chains")
    parser.add_argument("--figures", type=Path, help="a folder for plots of the residuals")
    parser.add_argument("--paper-mortality", action="store_true", help="in place of SEDAR 52's M")
    parser.add_argument("--observed-bycatch", action="store_true", help="not SEDAR 52's estimates")
    parser.add_argument("--any-length", action="store_true", help="in the bycatch age samples")
    options = parser.parse_args()
    if not (options.folder / "csv" / "biology.csv").is_file():
        parser.error(f"{options.folder} has no csv/biology.csv")
    stock = read_stock(options.folder, options.paper_mortality)
    aged_from = "shrimp" if options.any_length else "bycatch from 12 cm"
    data = read_observations(options.folder, options.observed_bycatch, aged_from)

    for name, strengths in (("conventional", {}), ("density-dependent", {0: jaxmse.Parameter()})):
        estimator = jaxmse.CatchAtAge(
            stock,
            unfished_recruits=jaxmse.Parameter(prior=jaxmse.LogNormal(150, 0.5)),
            compensation_ratio=jaxmse.Parameter(prior=jaxmse.LogNormal(150, 0.5)),
            density_dependence=strengths,
            recruitment=jaxmse.RecruitmentVariation(sd=0.3),
            index_variance="fixed",
            index_sd=0.3,
            max_fishing_mortality=5,
        )
        minima = jaxmse.find_minima(estimator, data)
        fitted = minima.best
        print(f"\nThe {name} model", fitted.table().to_string(index=False), sep="\n")
        print("Its minima", minima.table().to_string(index=False), *minima.cautions(), sep="\n")
        shares = jaxmse.residuals(estimator, data, fitted).query(f"series == 'ages {aged_from}'")
        seen, expected = shares[shares.age == 1][["observed", "fitted"]].mean()
        print(f"Age 1 averages {seen:.1%} of the bycatch samples, and {expected:.1%} as fitted.")
        chains = jaxmse.sample_posterior(estimator, data, fitted, draws=options.draws)
        doubts = jaxmse.separability(estimator, data, fitted).messages()
        for problem in minima.alarms() + chains.problems() + doubts:
            print("Warning:", problem)
        print(chains.table().to_string(float_format="{:.4g}".format), flush=True)
        if options.figures:
            options.figures.mkdir(parents=True, exist_ok=True)
            jaxmse.plot_residuals(estimator, data, fitted).savefig(options.figures / f"{name}.png")


if __name__ == "__main__":
    main()
