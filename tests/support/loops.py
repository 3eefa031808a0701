"""Closed loops on the small stocks. Tests reuse their shapes, and so their compiled code."""

from mse import ClosedLoop, YearlyError
from operating_models import Monitoring, RecruitmentVariation, Simulator
from tests.support.stocks import simple_fishing, simple_model, simple_monitoring, simple_stock

STOCK = simple_stock()


def noisy_loop(sd=0.3, model=None, monitoring=None, **options):
    simulator = Simulator(
        STOCK,
        model or simple_model(),
        monitoring or simple_monitoring(),
        RecruitmentVariation(sd, 0.4),
        fishing_mortality=simple_fishing(),
    )
    usual = {
        "implementation": YearlyError(0.1),
        "bycatch_effort": YearlyError(0.2, 0.5),
        "index_lags": {"eggs": 2},
    }
    return ClosedLoop(simulator, 8, **usual | options)


def quiet_loop(model, years, stock=STOCK, fishing=None, **options):
    fishing = simple_fishing() if fishing is None else fishing
    return ClosedLoop(
        Simulator(stock, model, Monitoring(), fishing_mortality=fishing), years, **options
    )
