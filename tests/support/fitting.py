"""One shape of estimator and data for the simple stock, so that tests share its compilation."""

import functools

from estimators import CatchAtAge, LogNormal, Parameter
from estimators.settings import USUAL_COMPENSATION
from operating_models import RecruitmentVariation, Simulator
from tests.support.stocks import simple_fishing, simple_model, simple_monitoring, simple_stock

PRIOR = LogNormal(12, 0.5)
MODEL_SETTINGS = {
    "conventional": {"compensation_ratio": USUAL_COMPENSATION, "recruitment": {"sd": 0.1}},
    "sra": {"steepness": 0.75},
    "vpa": {"compensation_ratio": USUAL_COMPENSATION},
    "production": {"indices": ["eggs"], "growth_rate": {"prior": {"median": 0.5, "sd": 0.5}}},
    "state-space": {},
}
MODEL_SETTINGS["density-dependent"] = MODEL_SETTINGS["conventional"] | {
    "density_dependence": {"0": {}}
}


def simple_estimator(**changes):
    settings = {
        "compensation_ratio": Parameter(prior=PRIOR),
        "density_dependence": {0: Parameter()},
        "recruitment": RecruitmentVariation(0.3),
    }
    return CatchAtAge(changes.pop("stock", None) or simple_stock(), **settings | changes)


@functools.cache
def simple_replicates(count=8, strength=0.01, recruitment_sd=0.3, sd=0.15, variance=0.05):
    return Simulator(
        simple_stock(),
        simple_model(strength),
        simple_monitoring(sd, variance),
        RecruitmentVariation(recruitment_sd),
        fishing_mortality=simple_fishing(),
    ).replicates(count, seed=2)
