"""Temporary."""

# ruff: noqa
from operating_models.observation.ages import *
from operating_models.observation.index import *
from operating_models.observation.outside_f import *
from operating_models.observation.windows import *


def numbers_seen(stock, record, gears, rows):  # type: ignore
    return record.numbers_at(stock, [gear.period for gear in gears], rows)
