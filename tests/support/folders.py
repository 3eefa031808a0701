"""A stock folder and a study file for the simple stock."""

import shutil
from pathlib import Path

import pandas as pd

from tests.support import plain
from tests.support.stocks import YEARS, simple_fishing, simple_model, simple_stock

STOCK = """
format_version = 1
name = "Test fish"
notes = "Made up."
first_year = 1991
last_year = 2010
first_age = 0
last_age = 5

[biology]
natural_mortality = [0.9, 0.5, 0.3, 0.25, 0.25, 0.25]
weight = "at_age.csv:weight"
maturity = "at_age.csv:maturity"

[fleets.line]
catch = "catch.csv:line"
catch_unit = "weight"
selectivity = [0, 0.1, 0.6, 1, 0.9, 0.7]

[fleets.trawl]
catch = "catch.csv:trawl"
catch_unit = "numbers"
bycatch = true
selectivity = [1, 0.7, 0.1, 0, 0, 0]

[surveys]
young = { selectivity = [1, 0, 0, 0, 0, 0] }
yearlings = { selectivity = [0, 1, 0, 0, 0, 0] }
eggs = { unit = "ssb" }
"""

AT_AGE = "age,weight,maturity\n0,0.02,0\n1,0.2,0\n2,0.9,0.4\n3,1.8,0.9\n4,2.6,1\n5,3.5,1\n"

STUDY = """
format_version = 1
title = "Small <b>study</b>"
stock = "fish"
replicates = 12

[truth]
model = "density-dependent"
unfished_recruits = 100
compensation_ratio = 12
density_dependence = { 0 = 0.01 }
recruitment = { sd = 0.3 }

[observation.indices]
young = { sd = 0.15 }
yearlings = { sd = 0.15 }
eggs = { sd = 0.15 }

[observation.ages]
line = { first_age = 1, variance = 0.05 }
trawl = { first_year = 1994, last_age = 2, variance = 0.05 }

[estimator]
model = "density-dependent"
compensation_ratio.prior = { median = 12, sd = 0.5 }
density_dependence = { 0 = {} }
recruitment = { sd = 0.3 }

[reference_points]
bycatch_f = [0, 0.5]

[projection]
years = 10

[scenarios.right]

[scenarios."=ignored $1$"]
truth.density_dependence = { 0 = 0.03 }
estimator.density_dependence = { 0 = { fixed = 0 } }
"""


def write_stock(folder):
    folder.mkdir(parents=True)
    (folder / "stock.toml").write_text(STOCK)
    (folder / "at_age.csv").write_text(AT_AGE)
    catch = plain.run(simple_stock(), simple_model(0.03), simple_fishing())["catch"]
    table = pd.DataFrame(catch, pd.Index(YEARS, name="year"), ["line", "trawl"])
    table.to_csv(folder / "catch.csv")
    return folder


def write_study(folder):
    write_stock(folder / "fish")
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def write_tutorial(folder):
    return shutil.copytree(Path(__file__).parents[2] / "examples" / "tutorial", folder)


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


def change_table(path, change):
    """Replace a CSV file by what `change` makes of it, as a frame by its first column."""
    change(pd.read_csv(path, index_col=0)).to_csv(path)
