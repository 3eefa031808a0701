"""Each of SAM's options, from its files to the objective, against a plain dense calculation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.plain_sam import NO, SmallStock
from tests.support.state_space import batch_of, by_sam_name, evaluated

GAPS = [(0, 4, 2), (1, 6, 0), (2, 3, 1), (2, 3, 3), (3, 5, 0)]
TAGS = [
    (2003, 2005, 2001, 900.7, 2000.2, 3, 1),
    (2004, 2006, 2001, 1500, 1800, 0, 1),
    (2008, 2010, 2001, 700, 2500, 7, 2),
    (2009, 2011, 2007, 2100, 900, 2, 2),
]
# Between them, the first two have every option that no reference stock uses but a few codes.
CASES = {
    "unstructured errors, a Ricker curve two years back, and first-year means": {
        "first_age": 2,
        "missing": GAPS,
        "stockRecruitmentModelCode": [1],
        "obsCorStruct": ["US", "US", "AR", "ID"],
        "keyCorObs": [NO[1:], NO[1:], [-1, 0, 1, 1], NO[1:]],
        "maxAgePlusGroup": [1, 1, 1, 0],
        "corFlag": [1],
        "initState": [1],
        "logNMeanAssumption": [1, 2],
        "keyBiomassTreat": [-1, -1, -1, 1],
    },
    "heavy tails, extra sds, density dependence, and no plus group": {
        "missing": GAPS,
        "strengths": {"1": {"start": 2e-4}, "3": {"start": 4e-4}},
        "stockRecruitmentModelCode": [62],
        "maxAgePlusGroup": [0, 0, 0, 0],
        "corFlag": [4],
        "fracMixF": [0.1],
        "fracMixN": [0.2, 0, 0.05, 0.05, 0.1],
        "fracMixObs": [0.1, 0, 0.05, 0],
        "keyXtraSd": [[1, 2004, 2, 0], [2, 2004, 1, 1], [3, 2010, 5, 0]],
        "keyBiomassTreat": [-1, -1, -1, 5],
    },
    "a hockey stick, and an index of numbers": {
        "stockRecruitmentModelCode": [61],
        "keyBiomassTreat": [-1, -1, -1, 6],
        "logNMeanAssumption": [2, 1],
        "corFlag": [0],
    },
    "Beverton-Holt from age 0, and an index of mean F": {
        "first_age": 0,
        "stockRecruitmentModelCode": [2],
        "keyBiomassTreat": [-1, -1, -1, 10],
        "strengths": {"0": {"start": 3e-4}},
    },
    "Beverton-Holt three years back, and an unfished age": {
        "first_age": 3,
        "stockRecruitmentModelCode": [2],
        "keyLogFsta": [[-1, 0, 1, 2, 2], NO, NO, NO],
        "keyVarF": [[-1, 0, 1, 1, 1], NO, NO, NO],
        "keyVarObs": [[-1, 0, 1, 1, 1], [2, 2, 2, -1, -1], [-1, 3, 3, 2, 2], [4, *NO[1:]]],
    },
    "separable F, breaks in recruitment, multipliers and powers": {
        "corFlag": [3],
        "stockRecruitmentModelCode": [3],
        "constRecBreaks": [2004, 2009.5],
        "noScaledYears": [2],
        "keyScaledYears": [2005, 2007],
        "keyParScaledYA": [[0, 0, 0, 0, 0], [1, 1, -1, 2, 2]],
        "keyQpow": [NO, [0, 0, -1, -1, -1], NO, [1, *NO[1:]]],
    },
    "links, weights and tags": {
        "missing": GAPS,
        "tags": TAGS,
        "weights": {(0, 2, 1): 4.0, (1, 5, 0): 0.3, (2, 7, 2): 0.09},
        "fixVarToWeight": [0, 0, 1, 0],
        "predVarObsLink": [[0] * 5, NO, [-1, 1, 1, -1, -1], NO],
        "keyXtraSd": [[1, 2003, 2, 0], [1, 2004, 2, 0]],
    },
    "heavy tails with correlated errors": {
        "obsCorStruct": ["AR", "ID", "US", "ID"],
        "keyCorObs": [[0, 0, 1, 1], NO[1:], NO[1:], NO[1:]],
        "fracMixObs": [0.1, 0, 0.2, 0.1],
        "initState": [1],
        "fracMixF": [0.05],
        "fracMixN": [0.1] * 5,
    },
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(own, marks=[pytest.mark.optimised] * (i > 0)) for i, own in enumerate(CASES)],
)
@pytest.mark.slow
def test_the_objective_and_its_gradient_are_those_of_a_dense_laplace_approximation(name, tmp_path):
    stock = SmallStock(**CASES[name])
    batch = batch_of(stock.write(tmp_path), density_dependence=stock.strengths)
    box, start = batch.cold()
    moves = np.random.default_rng(1).normal(size=(2, len(batch.layout.names))) * box.scale
    vector = start.parameters[0] + 0.1 * moves[0]
    found = evaluated(batch, vector, batch.layout.design.in_years(start.states[0]))

    def plain(distance):
        parameters = by_sam_name(batch, vector + distance * moves[1])
        return stock.objective(parameters, found.states + 0.01)

    ends = plain(-1e-4), plain(1e-4)
    assert_allclose(found.value, plain(0), atol=1e-6, rtol=0)
    assert_allclose(found.gradient @ moves[1], (ends[1] - ends[0]) / 2e-4, atol=2e-3, rtol=1e-4)
