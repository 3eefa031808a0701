"""A random stock, written as ASAP3, Lowestoft and CSV files in the ways that people write them."""

import numpy as np


def line(values, gap=" ", mark="."):
    cells = (
        own if isinstance(own, str) else f"{own:.10g}".replace(".", mark)
        for own in np.array(values, object).ravel()
    )
    return gap.join(cells)


class Drawn:
    """Every table is `[year, age]`, from age 1. The catch is in numbers."""

    def __init__(self, seed, years=8, ages=4):
        random, shape = np.random.default_rng(seed), (years, ages)
        self.years, self.ages = np.arange(2001, 2001 + years), np.arange(1, ages + 1)
        self.catch, self.survey = random.uniform(20, 900, (2, *shape)).round(2) + 0.001
        self.catch, self.survey = self.catch.round(1) + 0.25, self.survey.round(1) + 0.25
        self.weight, self.catch_weight = np.sort(random.uniform(0.1, 5, (2, *shape)).round(2))
        self.maturity = np.sort(random.uniform(0.1, 1, shape).round(2))
        self.mortality = random.uniform(0.1, 0.6, shape).round(2)
        self.released = np.zeros(shape)
        self.discards = np.zeros((years, ages + 1))

    def lowestoft(self, folder, naming="sam", gap=" ", mark=".", surplus=False, name="Spring"):
        """`naming` is "sam", "index", "loose index" or "codes". Returns what to load."""
        tables = [self.catch, self.catch_weight, self.weight, self.mortality, self.maturity]
        tables += [np.zeros(self.catch.shape)] * 2
        files = ["cn", "cw", "sw", "nm", "mo", "pf", "pm", "survey"]
        files = [f"{own}.dat" if naming == "sam" else f"cod{n}.txt" for n, own in enumerate(files)]
        spans = [line(own[[0, -1]], gap) for own in (self.years, self.ages)]
        for code, (file, table) in enumerate(zip(files, tables, strict=False), start=2):
            table = np.pad(table, ((0, 0), (0, 1)), "edge") if surplus else table
            rows = [line(row, gap, mark).replace("nan", "NA") for row in table]
            code -= naming == "loose index" and code == 4  # the same as that of catch weights
            (folder / file).write_text("\n".join(["Cod", f"1{gap}{code}", *spans, "1", *rows]))
        rows = [line([2, *2 * row], gap, mark) for row in self.survey]
        timing = line([1, 1, 0.25, 0.5], gap, mark)
        text = "\n".join(["Surveys", "101", name, spans[0], timing, spans[1], *rows, ""])
        (folder / files[-1]).write_text(text)
        if "index" in naming:
            loose = [files[3], "absent.txt"] * (naming != "index")
            (folder / "index.txt").write_text("\n".join(["Cod", "1", *files[:-1], *loose]))
        return folder

    def asap(self, path, gap=" ", order=slice(None), **changes):
        """`changes` replace its fields. Index rows come in the `order` given."""
        years, ages = self.catch.shape
        landed = np.sum(self.catch * self.catch_weight, axis=1).clip(min=0)
        curve = [[1, -1, 0, 1]] * ages + [[1.5, 2, 0, 1], [0.5, 2, 0, 1]] + [[1, -1, 0, 1]] * 4
        index = np.c_[
            self.years,
            self.survey.clip(min=20).sum(axis=1),
            [0.2] * years,
            self.survey,
            [30] * years,
        ]
        fields = {
            "sizes": [years, 2001, ages, 1, 1, 1],
            "mortality": self.mortality,
            "spawning": [0, 0],
            "maturity": self.maturity,
            "matrices": 2,
            "weights": np.r_[self.catch_weight, self.weight],
            "pointers": [1, 2, 1, 1, 2, 2],
            "blocks": [1] * years + [2],
            "selectivity": curve,
            "ages": [1, ages],
            "options": [2, 3, 1, 0],
            "release_mortality": 0.5,
            "catch": np.c_[self.catch, landed],
            "discards": self.discards,
            "released": self.released,
            "index_options": [2, 2, 1, 4, -1, 2, 1, ages, 1, 1],
            "index_selectivity": curve,
            "index": index[order],
            "phases": [1, 3, 3, 2, 1, -1, 1, -1],
            "recruitment_cv": [0.5] * years,
            "lambdas": [1, 1, 1],
            "catch_cv": [0.05] * years + [0.3] * years,
            "sample_size": [50] * years + [20] * years,
            "f_penalties": [0, 1, 0, 1],
            "n_penalties": [0, 1, 1],
            "q_penalties": [0, 1, 0, 1],
            "curve_penalties": [0, 1, 0, 1],
            "guesses": [1, *[100] * ages, 0.2, 0.1],
            "curve": [1, 5000, 1, 5, 0],
            "projections": [0, 1, 2001 + years, 2001 + years, -1, 3, -99, 1],
            "output": [0, 0, 0, 0, 0, 0, 2001, 2006, 1],
            "test": -23456,
        } | changes
        lines = ["# ASAP VERSION 3.0", "# Cod"]
        for name, values in fields.items():
            lines += [f"# {name}", *(line(row, gap) for row in np.atleast_2d(values))]
        path.write_text("\n".join(lines) + "\n")
        return path

    def tables(self, folder, gap=",", mark=".", title=False, counted=False):
        """`counted` adds R's column of row numbers."""

        def write(name, header, rows):
            lines = [line([""] * counted + list(header), gap)]
            lines += [line([n + 1] * counted + list(row), gap, mark) for n, row in enumerate(rows)]
            (folder / f"{name}.csv").write_text("\n".join(["Cod, 2024", ""] * title + lines) + "\n")

        wide = {"mortality": self.mortality, "weight": self.weight, "maturity": self.maturity}
        for name, table in (wide | {"ages": self.catch}).items():
            write(name, ["year", *self.ages], np.c_[self.years, table])
        totals = np.c_[self.years, self.catch.sum(axis=1), self.survey.sum(axis=1)]
        write("series", ["year", "catch", "index"], totals)
        (folder / "stock.toml").write_text(
            f"format_version = 1\nname = 'Cod'\nfirst_year = 2001\nlast_year = {self.years[-1]}\n"
            f"first_age = 1\nlast_age = {self.ages[-1]}\n"
            "biology.natural_mortality = 'mortality.csv'\nbiology.weight = 'weight.csv'\n"
            "biology.maturity = 'maturity.csv'\nsurveys.spring.index = 'series.csv:index'\n"
            "[fleets.net]\ncatch = 'series.csv:catch'\ncatch_unit = 'numbers'\nages = 'ages.csv'\n"
        )
        return folder
