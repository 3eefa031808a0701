"""The fields of an ASAP3 input file, in the order in which that program reads them."""

import itertools
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.building import check_dimensions, distinct
from operating_models.readers.files.text import read_text
from operating_models.readers.files.tokens import Tokens, words
from operating_models.readers.unusual import is_accepted

_TEST_VALUE = -23456


def parse(path: Path) -> SimpleNamespace:
    """Every field that bears on the data or the model, by name."""
    text = read_text(path)
    tokens = Tokens(path, [(n, words(line)) for n, line in enumerate(text.split("\n"), start=1)])
    take, whole, file = tokens.take, tokens.whole, SimpleNamespace()
    years = int(whole("the number of years", least=2))
    first_year = int(whole("the first year", least=0, most=9999))
    ages = int(whole("the number of ages", least=2))
    fleets = int(whole("the number of fleets", least=1))
    blocks = int(whole("the number of selectivity blocks", least=1))
    indices = int(whole("the number of indices", least=0))
    check_dimensions(path, years=years, ages=ages, fleets=fleets, surveys=indices)
    file.years, file.ages = range(first_year, first_year + years), range(1, ages + 1)

    file.natural_mortality = take("natural mortality", years, ages, least=0)
    file.lines = {"natural_mortality": tokens.lines}
    file.maturity_is_fecundity = whole("the fecundity option") == 1
    file.spawning_time = float(take("the time of spawning", least=0, most=1))
    file.maturity = take("maturity", years, ages, least=0)
    file.lines["maturity"] = tokens.lines
    matrices = int(whole("the number of weight matrices", least=1))
    file.weights, weight_lines = take("weights at age", matrices, years, ages), tokens.lines
    file.pointers = whole("the pointers to weights", 2 * fleets + 4, least=1, most=matrices) - 1

    file.blocks = (
        whole("the selectivity block of each year", fleets, years, least=1, most=blocks) - 1
    )
    file.block_forms = whole("the selectivity options", blocks, least=1, most=3)
    file.block_values = take("the selectivity blocks", blocks, ages + 6, 4)
    file.fleet_ages = whole("the fleets' first and last ages", 2, fleets, least=1, most=ages).T
    file.mean_f_ages = whole("the ages of mean F", 2, least=1, most=ages)
    file.mean_f_weighting = whole("the weighting of mean F")
    file.has_constants = take("the option for likelihood constants") == 1
    file.release_mortality = take("release mortality", fleets, least=0, most=1)
    file.catch, catch_lines = take("the catch", fleets, years, ages + 1), tokens.lines
    file.discards = take("the discards", fleets, years, ages + 1)
    file.released = take("the proportions released", fleets, years, ages, least=0, most=1)

    file.index_units, file.age_units = whole("the units of the indices", 2, indices)
    file.index_weights = whole("the indices' weights", indices, least=1, most=matrices) - 1
    file.months = take("the months of the indices", indices)
    file.links = whole("the indices' links to fleets", indices)
    file.index_forms = whole("the indices' selectivity options", indices)
    file.index_ages = whole("the indices' first and last ages", 2, indices).T
    file.has_ages, file.used = whole("the flags of the indices", 2, indices) == 1
    file.index_values = take("the indices' selectivity", indices, ages + 6, 4)
    file.indices = take("the indices", indices, years, ages + 4)
    file.index_lines = tokens.lines[:, :, 0]

    names = "first F", "F", "recruits", "first N", "q", "q changes", "R0", "steepness"
    file.estimated = dict(zip(names, take("the phases", 8) > 0, strict=True))
    file.recruitment_cv = take("the recruitment CVs", years)
    file.lines["recruitment_cv"] = tokens.lines
    file.index_lambda = take("the indices' lambdas", indices, least=0)
    file.catch_lambda, file.discard_lambda = take("the catches' lambdas", 2, fleets, least=0)
    file.catch_cv, file.discard_cv = take("the catches' CVs", 2, years, fleets)
    file.lines["catch_cv"], file.lines["discard_cv"] = tokens.lines
    file.sample_size, file.discard_size = take("the effective sample sizes", 2, years, fleets)
    # Each penalty is a lambda and a CV.
    file.first_f_penalty, file.f_change_penalty = take("the penalties on F", 2, 2, fleets)
    file.first_n_lambda, file.first_n_cv, file.recruitment_lambda = take("the penalties on N", 3)
    file.first_q_penalty, file.q_change_penalty = take("the penalties on q", 2, 2, indices)
    file.steepness_penalty, file.size_penalty = take("the penalties on the curve", 2, 2)
    file.first_n_target = whole("the flag for first-year numbers")
    _, file.first_f, file.first_q = (
        take("the initial guesses", n) for n in (ages, fleets, indices)
    )
    file.size_is_recruits, file.size = take("the unfished size") == 1, take("the unfished size")
    file.steepness, file.largest_f, file.ignores_guesses = take("steepness and the largest F", 3)
    file.projects = take("the projection flag") == 1
    file.directed = whole("the flags of directed fleets", fleets) == 1
    horizon = int(whole("the last year of projections")) - file.years[-1]
    take("the projections", max(horizon, 0), 5)
    file.samples_posterior = take("the MCMC and output options", 9)[0] == 1
    if take("the test value") != _TEST_VALUE:
        raise tokens.error(
            f"the test value {_TEST_VALUE} should be here, so an earlier table has too "
            "many or too few numbers"
        )

    # ASAP never looks at the ages of a year without catch or sample, nor at unused weights.
    is_fitted = (file.catch[:, :, -1] > 0) & (file.sample_size.T > 0)
    is_fitted &= (file.catch[:, :, :-1] >= 0).any(axis=2)
    counts = np.dstack([np.repeat(is_fitted[:, :, None], ages, 2), np.ones(is_fitted.shape, bool)])
    by_weight = file.used & ((file.index_units == 1) | (file.age_units == 1))
    pointed = [
        *file.pointers[: 2 * fleets : 2],
        *file.pointers[-2:],
        *file.index_weights[by_weight],
    ]
    is_pointed = np.isin(range(matrices), pointed)[:, None, None]
    for what, values, lines in (
        ("the catch", file.catch * counts, catch_lines),
        ("a weight at age", file.weights * is_pointed, weight_lines),
    ):
        if (values < 0).any():
            line, value = lines[values < 0][0], values[values < 0][0]
            raise InputError(f"{path}, line {line}: {what} has {value:g}, which is negative")
    file.weights = file.weights.clip(min=0)
    file.lines |= {"weights": weight_lines, "catch": catch_lines}
    file.accepts_unusual = is_accepted(text)

    given = _names(text, "Fleet", fleets, "fleet") + _names(text, "Survey", indices, "index")
    file.fleets, file.surveys = distinct(given)[:fleets], distinct(given)[fleets:]
    titles = re.match(r"(?:#.*\n)?#[ \t]*(?:MODEL ID)?(.*)", text)
    title = titles[1].strip() if titles else ""
    file.title = title if title and "number of years" not in title.lower() else path.stem
    return file


def _names(text: str, kind: str, count: int, unnamed: str) -> list[str]:
    """Those listed after the last field, if there are as many as there should be. Else numbers."""
    _, *after = re.split(rf"^#\s*{kind} Names.*$", text, maxsplit=1, flags=re.M | re.I)
    lines = filter(None, map(str.strip, "".join(after).split("\n")))
    listed = itertools.takewhile(lambda line: line.startswith("#$") or line[0] != "#", lines)
    names = [line.removeprefix("#$").strip() for line in listed]
    if len(names) != count:
        names = [name for name in names if name]
    if len(names) != count:
        names = [""] * count
    return [name or f"{unnamed} {number}" for number, name in enumerate(names, start=1)]
