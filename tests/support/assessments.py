"""Other people's assessments, kept beside the checkout, and their own results."""

import json
import re

import numpy as np
import pandas as pd

from operating_models import (
    AgeComposition,
    Fleet,
    Index,
    Observations,
    Stock,
    Survey,
    stock_from_tables,
)
from tests.support.stocks import shared

ASAP = [
    "mgwg_GOMcod",
    "mgwg_ICEherring",
    "mgwg_NScod",
    "mgwg_SNEMAYT",
    "wham_GBhaddock_2021",
    "wham_ex1_SNEMAYT",
    "mgwg_Pollock",
]
LOWESTOFT = [
    *(f"mgwg_{name}" for name in ("CCGOMyt", "GBhaddock", "GOMcod", "NScod", "Plaice", "SNEMAYT")),
    "sam_nscod",
]
SYNTHESIS = ["ss3/r4ss_simple_3.24", "ss3/r4ss_simple_small", "sedar52/run"]
EVERY = [
    *(f"asap3/{name}" for name in ASAP),
    *(f"lowestoft/{name}" for name in LOWESTOFT),
    *SYNTHESIS,
]
KNOWN_TRUTH = ["C0noPhiF", "FIMS_C0", "FIMS_C1", "FIMS_C2"]
ADAPT = ["adapt_GBhaddock", "adapt_GBwinter", "adapt_ICEherring"]


def results_in(folder):
    """The one JSON file of a folder, or None."""
    return next(
        (json.loads(file.read_text()) for file in shared(f"public/{folder}").glob("*.json")), None
    )


def known_truth(name):
    """A stock of Li et al. (2021) as a user would describe it, and what really happened.

    Only its data and its biology are used: not its selectivity, R0 or steepness.
    """
    case = json.loads(shared(f"public/known_truth/{name}.json").read_text())
    data, biology = case["em_input"], case["om_input"]
    years = pd.Index(biology["year"], name="year")
    settings = {
        "name": name,
        "first_year": int(years[0]),
        "last_year": int(years[-1]),
        "first_age": biology["ages"][0],
        "last_age": biology["ages"][-1],
        "biology": {
            "natural_mortality": biology["M.age"],
            "weight": biology["W.mt"],
            "maturity": np.multiply(biology["mat.age"], biology["proportion.female"]).tolist(),
        },
        "fleets": {
            "fleet": {
                "catch": "series:catch",
                "catch_unit": "weight",
                "catch_cv": data["cv.L"]["fleet1"],
                "ages": "landed",
                "sample_size": data["n.L"]["fleet1"],
            }
        },
        "surveys": {
            "survey": {
                "index": "series:index",
                "index_cv": data["cv.survey"]["survey1"],
                "ages": "surveyed",
                "sample_size": data["n.survey"]["survey1"],
            }
        },
    }
    tables = {
        "series": pd.DataFrame(
            {"catch": data["L.obs"]["fleet1"], "index": data["survey.obs"]["survey1"]}, years
        ),
        "landed": pd.DataFrame(data["L.age.obs"]["fleet1"], years, biology["ages"]),
        "surveyed": pd.DataFrame(data["survey.age.obs"]["survey1"], years, biology["ages"]),
    }
    return stock_from_tables(settings, tables), case


def adapt_case(name):
    """The stock, data and VPA options of an ADAPT run, and its results.

    The stock has a last year without catch, for the surveys of the January after.
    """
    run = results_in(f"vpa/{name}")
    general, options, surveys = run["genparms"], run["runopt"], run["surveyspec"]
    years = range(general["minyear"], general["maxyear"] + 2)
    ages = np.arange(general["minage"], general["maxage"] + 1)

    def yearly(key):
        return np.array(run[key] + run[key][-1:], float)[: len(years)]

    used = np.flatnonzero(surveys["used"])
    assert {surveys["time"][i] for i in used} == {"1-JAN"}
    early_m = (run["mspawn"] - run["fspawn"]) * yearly("natmort")
    stock = Stock(
        years=years,
        ages=ages,
        natural_mortality=yearly("natmort"),
        weight=yearly("stockwt"),
        maturity=yearly("maturity"),
        fecundity=yearly("spstockwt") * yearly("maturity") * np.exp(-early_m),
        spawning_time=run["fspawn"],
        fleets=[Fleet("all", 1.0, "numbers", weight=yearly("catchwt"))],
        surveys=[Survey(str(i), 1.0 * (ages == surveys["startage"][i])) for i in used],
    )
    values = pd.DataFrame(run["surveyobs"]).apply(pd.to_numeric, errors="coerce").to_numpy()
    weights = np.array(run["surveywtfac"], float)[:, used]
    weighted = options["surveywtfac"] == "Yes"
    indices = [
        Index(
            str(i),
            years[0],
            np.where(column > 0, column, np.nan),
            sd=weight**-0.5 if weighted else None,
        )
        for i, column, weight in zip(used, values.T, weights.T, strict=True)
    ]
    catch = np.array(run["catchnumbers"], float)
    data = Observations(
        np.append(catch.sum(axis=1), 0)[:, None],
        indices,
        [AgeComposition("all", years[0], int(ages[0]), catch)],
    )
    reference = range(int(options["foldstartage"]), min(int(options["foldendage"]) + 1, ages[-2]))
    settings = {
        "oldest_age": "mean" if options["foldmethod"] == "Average" else "pooled",
        "reference_ages": reference,
        "plus_group": "ratio" if options["plusgcalc"] == "backward" else "forward",
        "linked_years": 1,
    }
    return stock, data, settings, run


def two_box_tables(path):
    """F, numbers and catch by year and age, from a VPA-2BOX report."""
    text = shared(f"public/vpa/{path}").read_text(encoding="latin-1")
    parts = re.split(r"^TABLE \d+\.", text, flags=re.MULTILINE)[1:4]
    rows = [re.findall(r"^ ?(\d{4}) +(.*\d.*)$", part, re.MULTILINE) for part in parts]
    return [[np.array(values.split(), float) for _, values in table] for table in rows]


def published_ssb(table):
    """SSB by year from a `tab1.csv` of a Lowestoft stock."""
    values = pd.read_csv(table, index_col=0).rename(columns=str.strip)
    return values.SSB
