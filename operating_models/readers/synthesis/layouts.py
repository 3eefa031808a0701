"""How the versions of Stock Synthesis, from 3.24 on, differ in what they call things.

The other modules use the keys here, whatever the version. All are in lower case.
"""

from typing import NamedTuple


class TableLayout(NamedTuple):
    """How to find a table in a report of any version.

    Attributes:
        titles: The words with which its title may start.
        starts: The words with which its line of headings may start.
    """

    titles: tuple[str, ...]
    starts: tuple[str, ...]


# By the name that the other modules use for a table, how to find it.
TABLES = {
    "parameters": TableLayout(("parameters",), ("num",)),
    "recruitment": TableLayout(("spawn_recruit",), ("yr", "year")),
    "derived": TableLayout(("derived_quantities",), ("label",)),
    "benchmark_shares": TableLayout(
        ("recruitment_dist_benchmark_from_years", "recruitment_dist_bmark"),
        ("g_pattern", "settle#"),
    ),
    "movement": TableLayout(("movement",), ("seas",)),
    "series": TableLayout(("time_series",), ("area",)),
    "recruits": TableLayout(("spawn_recruit",), ("yr", "year")),
    "indices": TableLayout(("index_2",), ("fleet",)),
    "age_samples": TableLayout(("fit_age_comps",), ("fleet",)),
    "by_length": TableLayout(("len_selex",), ("factor",)),
    "by_age": TableLayout(("age_selex",), ("factor",)),
    "numbers": TableLayout(("numbers_at_age",), ("area",)),
    "biomass": TableLayout(("biomass_at_age",), ("area",)),
    "catch": TableLayout(("catch_at_age",), ("area",)),
    "fates": TableLayout(("discard_at_age",), ("area",)),
    "length_biology": TableLayout(("biology",), ("bin", "gp")),
    "mortality": TableLayout(("natural_mortality",), ("area", "bio_pattern")),
    "age_biology": TableLayout(
        (
            "biology_at_age_in_endyr",
            "biology_at_age_in_endyr_with_cv=f(laa)",
            "biology_at_age_in_endyr_with_cv=f(a)",
            "biology_at_age_in_endyr_with_sd=f(laa)",
            "biology_at_age_in_endyr_with_sd=f(a)",
        ),
        ("seas",),
    ),
    "weight": TableLayout(("mean_body_wt(begin)",), ("morph",)),
    "compositions": TableLayout(("composition_database",), ("yr", "year")),  # of CompReport.sso
}

# By any version's heading of a column, the one that the other modules use.
HEADINGS = {
    "year": "yr",
    "gender": "sex",
    "gpattern": "gp",
    "bio_pattern": "gp",
    "birthseason": "birthseas",
    "submorph": "platoon",
    "name": "fleet_name",
    "units": "catch_units",
    "yr.s": "time",
    "yr.frac": "time",
    "wt_len": "wt_f",  # with one sex
    "wt_len_f": "wt_f",
    "wt_len_m": "wt_m",
    "mkt": "part",
    "pick_gender": "sexes",
    "pick_sex": "sexes",
    "used?": "use",
    "used": "use",
    "super": "suprper",
    "supr_per": "suprper",
}

# By the name of a setting, the words with which its line starts in any version.
SETTINGS = {
    "durations": ("season_durations",),
    "sub_seasons": ("n_sub_seasons",),
    "spawning_time": ("spawntiming", "spawn_timing_in_season"),
    "data_file": ("data_file",),
    "index_lambdas": ("surv_lambda",),
    "age_lambdas": ("age_lambda",),
}

# Headings of sample sizes. The first that a table has is the size that the run fitted with.
SAMPLE_SIZES = ("nsamp_dm", "nsamp_adj", "nsamp")
# Files in which a run repeats its data.
ECHOED_DATA = ("data_echo.ss_new", "data.ss_new")
