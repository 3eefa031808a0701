"""A caution about a stock-recruit curve goes when that curve does, whatever its words."""

import dataclasses

from experiments import import_stock, load_conditioned
from tests.support.assessed import assessed


def saved_with(folder, **cautions):
    data = assessed().data
    known = dataclasses.replace(data.conditioned, **cautions)
    import_stock(dataclasses.replace(data, conditioned=known), folder)
    return load_conditioned(folder)


def test_a_new_curve_drops_the_cautions_that_are_marked_as_about_the_old_one(tmp_path):
    model = saved_with(tmp_path, cautions=("Too steep.", "Mind."), curve_cautions=("Too steep.",))
    assert model.cautions == ("Too steep.", "Mind.")
    assert model.with_curve("segmented", break_ssb=model.history().ssb.min()).cautions == ("Mind.",)


def test_a_folder_without_marks_has_its_released_sentences_recognised(tmp_path):
    released = "For projections, a 'ricker' curve is fitted afterwards to the recruits."
    assert saved_with(tmp_path, cautions=(released, "Mind.")).cautions_with_any_curve == ("Mind.",)
