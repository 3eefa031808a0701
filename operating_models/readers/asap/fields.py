"""The fields of an ASAP3 input file, in the order in which that program reads them."""

import itertools
import re
from pathlib import Path

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.building import check_dimensions, distinct
from operating_models.readers.files.text import read_text
from operating_models.readers.files.tokens import Tokens, words
from operating_models.readers.unusual import is_accepted

_TEST_VALUE = -23456  # ends the fields, to show that they were all read in their right places


class AsapFile:
    """Every field of an ASAP3 file that bears on the data or the model.

    A penalty is a pair: the lambda that multiplies its likelihood, and its CV. The positions of
    blocks and of weights count from 0 here, though the file counts from 1.

    Attributes:
        lines: By the name of a field, the line of each of its values.
        accepts_unusual: Whether a comment in the file vouches for any unusual values.
    """

    def __init__(self, path: Path) -> None:
        text = read_text(path)
        lines = [(n, words(line)) for n, line in enumerate(text.split("\n"), start=1)]
        self._tokens = Tokens(path, lines)
        self.lines: dict[str, np.ndarray] = {}
        years = int(self._tokens.whole("the number of years", least=2))
        first_year = int(self._tokens.whole("the first year", least=0, most=9999))
        ages = int(self._tokens.whole("the number of ages", least=2))
        fleets = int(self._tokens.whole("the number of fleets", least=1))
        blocks = int(self._tokens.whole("the number of selectivity blocks", least=1))
        indices = int(self._tokens.whole("the number of indices", least=0))
        check_dimensions(path, years=years, ages=ages, fleets=fleets, surveys=indices)
        self.years, self.ages = range(first_year, first_year + years), range(1, ages + 1)
        # These take the counts of years, ages and so on, which size the file's tables.
        self._read_biology(years, ages, fleets)
        self._read_fleets(years, ages, fleets, blocks)
        self._read_indices(years, ages, indices)
        self._read_penalties(years, fleets, indices)
        self._read_guesses_and_options(ages, fleets, indices)
        self._refuse_negatives(path, ages, fleets)
        self.accepts_unusual = is_accepted(text)

        given = _names(text, "Fleet", fleets, "fleet") + _names(text, "Survey", indices, "index")
        self.fleets, self.surveys = distinct(given)[:fleets], distinct(given)[fleets:]
        titles = re.match(r"(?:#.*\n)?#[ \t]*(?:MODEL ID)?(.*)", text)
        title = titles[1].strip() if titles else ""
        self.title = title if title and "number of years" not in title.lower() else path.stem

    def _read_biology(self, years: int, ages: int, fleets: int) -> None:
        """Read mortality, maturity and the matrices of weights.

        `pointers` picks a matrix for each fleet's catch and discards, then for all catch, all
        discards, spawners and 1 January.
        """
        take, whole = self._tokens.take, self._tokens.whole
        self.natural_mortality = take("natural mortality", years, ages, least=0)
        self.lines["natural_mortality"] = self._tokens.lines
        self.maturity_is_fecundity = whole("the fecundity option") == 1
        self.spawning_time = float(take("the time of spawning", least=0, most=1))
        self.maturity = take("maturity", years, ages, least=0)
        self.lines["maturity"] = self._tokens.lines
        matrices = int(whole("the number of weight matrices", least=1))
        self.weights = take("weights at age", matrices, years, ages)
        self.lines["weights"] = self._tokens.lines
        self.pointers = whole("the pointers to weights", 2 * fleets + 4, least=1, most=matrices) - 1

    def _read_fleets(self, years: int, ages: int, fleets: int, blocks: int) -> None:
        """Read the blocks of selectivity, and each fleet's catches and discards.

        `blocks` is the block in force, by `[fleet, year]`. `catch` and `discards` are `[fleet,
        year, column]`: a column for each age, then the total weight.
        """
        take, whole = self._tokens.take, self._tokens.whole
        self.blocks = (
            whole("the selectivity block of each year", fleets, years, least=1, most=blocks) - 1
        )
        self.block_forms = whole("the selectivity options", blocks, least=1, most=3)
        self.block_values = take("the selectivity blocks", blocks, ages + 6, 4)
        self.fleet_ages = whole("the fleets' first and last ages", 2, fleets, least=1, most=ages).T
        self.mean_f_ages = whole("the ages of mean F", 2, least=1, most=ages)
        self.mean_f_weighting = whole("the weighting of mean F")
        self.has_constants = take("the option for likelihood constants") == 1
        self.release_mortality = take("release mortality", fleets, least=0, most=1)
        self.catch = take("the catch", fleets, years, ages + 1)
        self.lines["catch"] = self._tokens.lines
        self.discards = take("the discards", fleets, years, ages + 1)
        self.released = take("the proportions released", fleets, years, ages, least=0, most=1)

    def _read_indices(self, years: int, ages: int, indices: int) -> None:
        """Read each index's settings and data.

        A row of `indices` has the year, the value, its CV, each age, and the sample size. A unit of
        1 means weight. `links` has the fleet whose selectivity each index takes, counting from 1,
        or else 0 or less.
        """
        take, whole = self._tokens.take, self._tokens.whole
        matrices = len(self.weights)
        self.index_units, self.age_units = whole("the units of the indices", 2, indices)
        self.index_weights = whole("the indices' weights", indices, least=1, most=matrices) - 1
        self.months = take("the months of the indices", indices)
        self.links = whole("the indices' links to fleets", indices)
        self.index_forms = whole("the indices' selectivity options", indices)
        self.index_ages = whole("the indices' first and last ages", 2, indices).T
        self.has_ages, self.used = whole("the flags of the indices", 2, indices) == 1
        self.index_values = take("the indices' selectivity", indices, ages + 6, 4)
        self.indices = take("the indices", indices, years, ages + 4)
        self.index_lines = self._tokens.lines[:, :, 0]

    def _read_penalties(self, years: int, fleets: int, indices: int) -> None:
        """Read which parameters are `estimated`, and the weight of each term of the objective."""
        take, whole = self._tokens.take, self._tokens.whole
        names = "first F", "F", "recruits", "first N", "q", "q changes", "R0", "steepness"
        self.estimated = dict(zip(names, take("the phases", 8) > 0, strict=True))
        self.recruitment_cv = take("the recruitment CVs", years)
        self.lines["recruitment_cv"] = self._tokens.lines
        self.index_lambda = take("the indices' lambdas", indices, least=0)
        self.catch_lambda, self.discard_lambda = take("the catches' lambdas", 2, fleets, least=0)
        self.catch_cv, self.discard_cv = take("the catches' CVs", 2, years, fleets)
        self.lines["catch_cv"], self.lines["discard_cv"] = self._tokens.lines
        self.sample_size, self.discard_size = take("the effective sample sizes", 2, years, fleets)
        self.first_f_penalty, self.f_change_penalty = take("the penalties on F", 2, 2, fleets)
        self.first_n_lambda, self.first_n_cv, self.recruitment_lambda = take(
            "the penalties on N", 3
        )
        self.first_q_penalty, self.q_change_penalty = take("the penalties on q", 2, 2, indices)
        self.steepness_penalty, self.size_penalty = take("the penalties on the curve", 2, 2)
        self.first_n_target = whole("the flag for first-year numbers")

    def _read_guesses_and_options(self, ages: int, fleets: int, indices: int) -> None:
        """Read the initial guesses and the options for output, and check the last test value."""
        take, whole = self._tokens.take, self._tokens.whole
        _, self.first_f, self.first_q = (
            take("the initial guesses", n) for n in (ages, fleets, indices)
        )
        self.size_is_recruits, self.size = take("the unfished size") == 1, take("the unfished size")
        self.steepness, self.largest_f, self.ignores_guesses = take(
            "steepness and the largest F", 3
        )
        self.projects = take("the projection flag") == 1
        self.directed = whole("the flags of directed fleets", fleets) == 1
        horizon = int(whole("the last year of projections")) - self.years[-1]
        take("the projections", max(horizon, 0), 5)
        self.samples_posterior = take("the MCMC and output options", 9)[0] == 1
        if take("the test value") != _TEST_VALUE:
            raise self._tokens.error(
                f"the test value {_TEST_VALUE} should be here, so an earlier table has too many or "
                "too few numbers"
            )

    def _refuse_negatives(self, path: Path, ages: int, fleets: int) -> None:
        """Refuse a negative catch or weight that ASAP would use. Other such weights become 0."""
        # ASAP never looks at the ages of a year without catch or sample, nor at unused weights.
        is_fitted = (self.catch[:, :, -1] > 0) & (self.sample_size.T > 0)
        is_fitted &= (self.catch[:, :, :-1] >= 0).any(axis=2)
        is_used = np.dstack(
            [np.repeat(is_fitted[:, :, None], ages, 2), np.ones(is_fitted.shape, bool)]
        )
        by_weight = self.used & ((self.index_units == 1) | (self.age_units == 1))
        pointed = [
            *self.pointers[: 2 * fleets : 2],
            *self.pointers[-2:],
            *self.index_weights[by_weight],
        ]
        is_pointed = np.isin(range(len(self.weights)), pointed)[:, None, None]
        for what, values, lines in (
            ("the catch", self.catch * is_used, self.lines["catch"]),
            ("a weight at age", self.weights * is_pointed, self.lines["weights"]),
        ):
            if (values < 0).any():
                line, value = lines[values < 0][0], values[values < 0][0]
                raise InputError(f"{path}, line {line}: {what} has {value:g}, which is negative")
        self.weights = self.weights.clip(min=0)


def parse(path: Path) -> AsapFile:
    """Read an ASAP3 input file, refusing it by line if it is damaged."""
    return AsapFile(path)


def _names(text: str, kind: str, count: int, unnamed: str) -> list[str]:
    """Return the names of the fleets or surveys listed after the last field, or numbered ones.

    `kind` is "Fleet" or "Survey", as in the comment that heads the list. One without a name is
    called by the word `unnamed` and its number.
    """
    _, *after = re.split(rf"^#\s*{kind} Names.*$", text, maxsplit=1, flags=re.M | re.I)
    lines = filter(None, map(str.strip, "".join(after).split("\n")))
    listed = itertools.takewhile(lambda line: line.startswith("#$") or line[0] != "#", lines)
    names = [line.removeprefix("#$").strip() for line in listed]
    if len(names) != count:
        names = [name for name in names if name]
    if len(names) != count:
        names = [""] * count
    return [name or f"{unnamed} {number}" for number, name in enumerate(names, start=1)]
