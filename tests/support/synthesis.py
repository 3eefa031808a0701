"""A small Stock Synthesis run, worked out in plain loops and written as its versions write it."""

import gzip
import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

YEARS, AGES, LENGTHS = range(2001, 2009), range(6), np.array([10.0, 30, 50, 70])
VERSIONS = "3.24U", "3.30.03.07", "3.30.13", "3.30.16.00", "3.30.23.1"
R0, STEEPNESS = 1000.0, 0.7


def _row(*cells):
    flat = [own for cell in cells for own in (cell if np.ndim(cell) else [cell])]
    return " ".join(f"{own:.6g}" if isinstance(own, float) else str(own) for own in flat)


@dataclass
class Run:
    """Fleet 1 lands by weight and discards small fish, 2 lands by numbers, and 3 is a survey.

    Attributes:
        settlements: The season and the age of each.
        spawning: The season, and the share of it that has gone.
        moving: The share of the fish that change area after each season. So is `turning` for sex.
        growing: How much larger the fish are each year.
    """

    seed: int = 0
    version: str = VERSIONS[-1]
    durations: tuple = (1.0,)
    areas: int = 1
    sexes: int = 1
    platoons: int = 1
    settlements: tuple = ((0, 0),)
    spawning: tuple = (0, 0.0)
    pope: bool = False
    moving: float = 0.0
    turning: float = 0.0
    growing: float = 0.0
    varying_m: bool = False
    varying_month: bool = False
    survey_unit: int = 1

    def __post_init__(self):
        random, seasons = np.random.default_rng(self.seed), len(self.durations)
        self.is_old, self.is_new = self.version < "3.30", self.version > "3.30.20"
        kinds = range(self.sexes), range(len(self.settlements)), range(self.platoons)
        self.morphs = list(itertools.product(*kinds))
        self.m = random.uniform(0.2, 0.5, len(AGES)) * np.ones((len(YEARS), 1))
        self.m[:4] *= random.uniform(0.7, 1.4, len(AGES)) if self.varying_m else 1
        self.f = random.uniform(0.05, 0.35, (len(YEARS), seasons, 2))
        self.f[0, :, 1] = 0
        self.by_length = np.sort(random.uniform(0.1, 1, (3, len(LENGTHS))))
        self.retained, self.dying = np.array([0.1, 0.6, 0.9, 1]), 0.4
        self.shares = random.uniform(0.1, 0.9, len(YEARS)).round(2)
        self.shares[:] = self.shares if self.varying_month else 0.6
        self.rows, self.truth = defaultdict(list), defaultdict(lambda: np.zeros(len(YEARS)))
        virgin = self._steady()
        self._list_numbers(virgin, 1999, "VIRG")
        self.virgin_ssb, numbers = self._year(virgin[0].copy(), None, R0)[1], virgin[0].copy()
        numbers *= random.uniform(0.5, 1, len(AGES))
        for year in range(len(YEARS)):
            numbers, _ = self._year(numbers, year, R0 * random.lognormal(0, 0.4))

    def key(self, year, season, late, morph):
        """`[length, age]`, at the start of a season or `late`, at its middle."""
        sex, _, platoon = self.morphs[morph]
        age = np.array(AGES) + sum(self.durations[:season]) + late * self.durations[season] / 2
        mean = 70 * -np.expm1(-0.35 * (age + 0.5)) * (1 + 0.1 * platoon - 0.1 * sex)
        bell = np.exp(-(((LENGTHS[:, None] - mean * (1 + self.growing * year)) / 14) ** 2))
        return bell / bell.sum(axis=0)

    def seen(self, gear, key):
        """At each age: met, their weight, kept, and the weight kept."""
        met, weight = self.by_length[gear], 1e-5 * LENGTHS**3
        kept = met * (self.retained if gear == 0 else 1)
        return met @ key, (met * weight) @ key, kept @ key, (kept * weight) @ key

    def fecundity(self, year, morph):
        weight = 1e-5 * LENGTHS**3 @ self.key(year, self.spawning[0], False, morph)
        return weight * [0, 0, 0.5, 1, 1, 1] * (self.morphs[morph][0] == 0)

    def _steady(self):
        numbers = np.zeros((self.areas, len(self.morphs), len(AGES)))
        for _ in range(120):
            numbers = self._year(numbers, None, R0)[0]
        self.starts = []
        self._year(numbers.copy(), None, R0, self.starts)
        return [numbers, *self.starts]

    def _year(self, numbers, year, recruits, starts=None):
        """One of None has no fishing, and the first year's biology."""
        ssb, row = 0.0, year or 0
        for season, length in enumerate(self.durations):
            for morph, (_, settlement, _) in enumerate(self.morphs):
                when, age = self.settlements[settlement]
                if when == season:
                    numbers[:, morph, age] += recruits / self.areas / len(self.morphs)
            if starts is not None:
                starts.append(numbers.copy())
            sums, left = defaultdict(float), np.empty(numbers.shape)
            for area, morph in itertools.product(range(self.areas), range(len(self.morphs))):
                own, natural = numbers[area, morph], self.m[row] * length
                key = self.key(row, season, True, morph)
                efforts = [
                    self.f[row, season, gear]
                    * length
                    * (area == gear % self.areas)
                    * (year is not None)
                    for gear in range(2)
                ]
                seen = [self.seen(gear, key) for gear in range(2)]
                dead = [kept + (met - kept) * self.dying for met, _, kept, _ in seen]
                killing = efforts[0] * dead[0] + efforts[1] * dead[1]
                total = natural + (-np.log(1 - killing) if self.pope else killing)
                mean = own * (np.exp(-natural / 2) if self.pope else -np.expm1(-total) / total)
                left[area, morph] = own * np.exp(-total)
                if season == self.spawning[0]:
                    output = own * np.exp(-self.spawning[1] * total) @ self.fecundity(row, morph)
                    ssb, sums[area, "ssb"] = ssb + output, sums[area, "ssb"] + output
                if year is not None:
                    self._note(year, season, area, morph, (own, total, mean), efforts, dead, sums)
            if year is not None:
                self._series(year, season, sums)
            if self.areas > 1:
                left += self.moving * (left[::-1] - left)
            if self.turning:
                half = len(self.morphs) // 2
                turned = self.turning * left[:, :half] * (np.array(AGES) > 1)
                left += np.concatenate([-turned, turned], axis=1)
            numbers = left
        aged = np.zeros(numbers.shape)
        aged[..., 1:] = numbers[..., :-1]
        aged[..., -1] += numbers[..., -1]
        if year is not None:
            self.truth["ssb"][year], self.truth["recruits"][year] = ssb, recruits
        return aged, ssb

    def _labels(self, area, morph):
        sex, settlement, platoon = self.morphs[morph]
        birth = [self.settlements[settlement][0] + 1, settlement + 1][: 2 - self.is_old]
        return [area + 1, 1, sex + 1, *birth, platoon + 1, morph + 1]

    def _list_numbers(self, by_season, year, era):
        for season, numbers in enumerate(by_season[1:]):
            for area, morph in itertools.product(range(self.areas), range(len(self.morphs))):
                labels = self._labels(area, morph)
                self.rows["numbers"].append(
                    _row(labels, year, season + 1, "B", era, numbers[area, morph])
                )

    def _note(self, year, season, area, morph, fish, efforts, dead, sums):
        (own, total, mean), rows, when = fish, self.rows, [YEARS[year], season + 1]
        labels, sex = self._labels(area, morph), self.morphs[morph][0] + 1
        rows["numbers"].append(_row(labels, when, "B TIME", own))
        rows["numbers"].append(_row(labels, when, "M TIME", own * np.exp(-total / 2)))
        weight = 1e-5 * LENGTHS**3 @ self.key(year, season, False, morph)
        sums[area, "biomass"] += own @ weight
        self.truth["biomass"][year] += own @ weight * (season == 0)
        if self.morphs[morph][2] == 0:
            rows["m"].append(_row(labels, when, self.m[year]))
        key = self.key(year, season, True, morph)
        if area == 0:
            rows["weight"].append(_row(morph + 1, when, weight))
            if season == self.spawning[0] and sex == 1:
                rows["age"].append(
                    _row("Fecund NA", when, sex, morph + 1, "x", self.fecundity(year, morph))
                )
            for gear in range(2 if self.is_old else 3):
                met, worth, *_ = self.seen(gear, key)
                for factor, values in (("Asel2", met), ("bodywt", worth / met)):
                    rows["age"].append(_row(factor, gear + 1, when, sex, morph + 1, "x", values))
        for gear, effort in enumerate(efforts):
            met, worth, kept, landed = self.seen(gear, key)
            fates = {"dead": dead[gear], "sel": met, "ret": kept}
            killed = landed + (worth - landed) * self.dying
            for name, values in (fates | {"landed": landed, "killed": killed}).items():
                sums[area, gear, name] += effort * mean @ values
            self.truth[f"catch {gear}"][year] += effort * mean @ (kept if gear else landed)
            self.truth["discards"][year] += effort * mean @ (worth - landed)
            for name, values in fates.items() if area == gear % self.areas else ():
                start = _row(area + 1, gear + 1, sex, name, morph + 1, when, effort * mean * values)
                rows["fates"].append(start)
                rows["catch"] += [start] * (name == "dead")
        if area == 0 and season == len(self.durations) - 1:
            share = self.shares[year]
            met, worth, *_ = self.seen(
                2, self.key(year, season, self.is_old or share >= 0.5, morph)
            )
            alive = own * np.exp(-share * total)
            self.truth["index"][year] += alive @ (worth if self.survey_unit else met)
            for age in AGES:
                self.truth[f"aged {age}"][year] += (alive * met)[age]

    def _series(self, year, season, sums):
        for area in range(self.areas):
            ssb = sums[area, "ssb"] if season == self.spawning[0] else "_"
            cells = []
            for gear in range(2):
                rate = self.f[year, season, gear] * (self.durations[season] if self.pope else 1)
                own = [sums[area, gear, name] for name in ("killed", "landed", "dead", "ret")]
                cells += [*map(float, own), float(rate)] if area == gear % self.areas else ["_"] * 5
            self.rows["series"].append(
                _row(
                    area + 1, YEARS[year], "TIME", season + 1, sums[area, "biomass"], ssb, 0, *cells
                )
            )

    @property
    def proportions(self):
        """Of the survey's ages, by year."""
        fish = np.array([self.truth[f"aged {age}"] for age in AGES]).T
        return (100 * fish / fish.sum(axis=1, keepdims=True)).round(3)

    def _definitions(self):
        lines = [f"N_seasons: {len(self.durations)}", _row("Season_Durations:", *self.durations)]
        fleets = [(1, -1, 1, 1, 1, "Trawl"), (1, -1, self.areas, 2, 1, "Line")]
        fleets.append((3, 1, 1, 2, self.survey_unit, "Survey"))
        if self.is_old:
            return [
                *lines,
                "fleet_names: Trawl Line Survey",
                f"fleet_area: 1 {self.areas} 1",
                "Catch_units(1=bio;2=num): 1 2",
                "Catch_error(-1_for_bycatch_only): 0.01 0.01",
                f"Survey_units(0=num;1=bio;2=F): 1 1 {self.survey_unit}",
                "Survey_error(-1=normal;0=lognorm;>0=df_T): 0 0 0",
            ]
        if self.version < "3.30.12":
            lines.append(
                "#_rows are fleets; columns are: fleet_type, timing, area, units, catch_mult, "
                "survey_units survey_error"
            )
            rows = enumerate(fleets, 1)
            return lines + [
                _row("", *own[:4], 0, own[4], f"0 # Fleet:_{n}_", own[5]) for n, own in rows
            ]
        time = self.spawning[1] * self.durations[self.spawning[0]]
        name = "spawntiming as frac. of year:" if self.is_new else "Spawn_timing_in_season:"
        lines += ["N_sub_seasons: 2", _row(name, float(time))]
        lines.append(
            "Fleet fleet_type timing area catch_units catch_mult survey_units survey_error "
            "fleet_name"
        )
        return lines + [_row(n, *own[:4], 0, own[4], 0, own[5]) for n, own in enumerate(fleets, 1)]

    def text(self):
        rows, ages, seasons = self.rows, _row(*AGES), len(self.durations)
        sex = "Gender" if self.is_old else "Sex"
        kinds = "SubMorph" if self.is_old else "Settlement Platoon"
        labels = f"Area Bio_Pattern {sex} BirthSeas {kinds} Morph"
        rate = "Hrate" if self.pope else "F"
        by_fleet = (
            f"dead(B):_{n} retain(B):_{n} dead(N):_{n} retain(N):_{n} {rate}:_{n}" for n in (1, 2)
        )
        virgin = _row(
            "1 1999 VIRG 1 0", self.virgin_ssb, 0 if self.version == "3.30.13" else R0, [0] * 10
        )
        start = sum(self.durations[:-1]) + self.shares * self.durations[-1]
        times = {"Month": 1 + 12 * start, "Time": np.array(YEARS) + start}
        if self.version < "3.30.13":
            rough = np.array(YEARS) + 1 - self.durations[-1] / 2
            times = {"Yr.S": rough} if self.is_old else {"Yr.frac": times["Time"]}
        indices = [
            _row(
                3,
                year,
                seasons,
                [own[n] for own in times.values()],
                seen,
                seen / 50,
                seen / 50,
                0.2,
                1,
            )
            for n, (year, seen) in enumerate(zip(YEARS, self.truth["index"], strict=True))
        ]
        samples = [
            _row(3, year, seasons, 3 * (self.sexes > 1), "0 1 1 4", 40 + n, "_")
            for n, year in enumerate(YEARS)
        ]
        lengths = [
            _row(factor, gear + 1, YEARS[0], own + 1, "x", self.by_length[gear] * share)
            for factor, gear, share in (
                *(("Lsel", gear, 1.0) for gear in range(3)),
                ("Keep", 0, self.retained),
                ("Dead", 0, self.retained + (1 - self.retained) * self.dying),
            )
            for own in range(self.sexes)
        ]
        weights = (
            "Wt_F Wt_M" if self.is_new else "Wt_len" if self.sexes == 1 else "Wt_len_F Wt_len_M"
        )
        biology = [
            _row(1, n + 1, [1e-5 * own**3] * len(weights.split())) for n, own in enumerate(LENGTHS)
        ]
        keys = []
        for season, late, morph in itertools.product(
            range(seasons), (0, 1)[self.is_old :], range(len(self.morphs))
        ):
            part = f"Sub_Seas: {late + 1}" * (not self.is_old)
            keys += [f" Seas: {season + 1} {part} Morph: {morph + 1}", f"Age: {ages}"]
            key = self.key(len(YEARS) - 1, season, late, morph)
            keys += [
                _row(length, own) for length, own in zip(LENGTHS[::-1], key[::-1], strict=True)
            ]
        mortality = [f"{labels} Yr Seas {ages}", *rows["m"]]
        if not self.is_new:  # the last year's alone
            mortality = [f"Bio_Pattern {sex} Seas {ages}"]
            mortality += [_row(1, own + 1, 1, self.m[-1]) for own in range(self.sexes)]
        caught = f"Area Fleet {sex} Type Morph Yr Seas {ages}"
        parameters = {"SR_LN(R0)": np.log(R0), "SR_BH_steep": STEEPNESS, "SR_sigmaR": 0.4}
        tables = {
            "DEFINITIONS": self._definitions(),
            "PARAMETERS": ["Num Label Value", *(_row(1, *pair) for pair in parameters.items())],
            "TIME_SERIES": [
                _row("Area Yr Era Seas Bio_all SpawnBio Recruit_0", *by_fleet),
                virgin,
                *rows["series"],
            ],
            "INDEX_2": [_row("Fleet Yr Seas", *times, "Vuln_bio Obs Exp SE Use"), *indices],
            "FIT_AGE_COMPS": [
                f"Fleet Yr Seas {sex} Mkt Ageerr Lbin_lo Lbin_hi Nsamp Use",
                *samples,
            ],
            "LEN_SELEX": [_row(f"Factor Fleet Yr {sex} Label", LENGTHS), *lengths],
            "AGE_SELEX": [f"Factor Fleet Yr Seas {sex} Morph Label {ages}", *rows["age"]],
            "NUMBERS_AT_AGE": [f"{labels} Yr Seas Beg/Mid Era {ages}", *rows["numbers"]],
            "CATCH_AT_AGE": [caught, *rows["catch"]],
            **({"DISCARD_AT_AGE": [caught, *rows["fates"]]} if self.version > "3.30.12" else {}),
            "BIOLOGY": [f"GP Bin {weights}", *biology],
            "Natural_Mortality": mortality,
            "MEAN_BODY_WT(Begin)": [f"Morph Yr Seas {ages}", *rows["weight"]],
            "AGE_LENGTH_KEY": keys,
            "SELEX_database": ["Fleet Yr Kind Sex Bin Selex", "1 2001 L 1 10 1"],
        }
        lines = [
            f"#V{self.version};_Stock_Synthesis",
            "Data_File: own.dat",
            "Convergence_Level: 0",
            "",
        ]
        for number, (title, own) in enumerate(tables.items()):
            indent, number = (
                " " * ("3.30.16" in self.version),
                f" report:{number}" * (self.version > "3.30.16"),
            )
            lines += [indent + title + number, *own, ""]
        return "\n".join([*lines, ""])

    def write(self, folder, packed=False, ages_in=None):
        """`ages_in` is "data", "report" or None."""
        folder.mkdir(parents=True, exist_ok=True)
        text, code = self.text().encode(), 3 * (self.sexes > 1)
        path = folder / ("Report.sso" + ".gz" * packed)
        path.write_bytes(gzip.compress(text) if packed else text)
        samples = list(zip(YEARS, self.proportions / self.sexes, strict=True))
        if ages_in == "data":
            lines = [
                "4 # lengths",
                _row(LENGTHS),
                "6",
                _row(*AGES),
                "1",
                _row([-1] * 6),
                _row([0.001] * 6),
            ]
            lines += ["8", "1", "0"] if self.is_old else ["-1 1e-4 0 0 0 0 1"] * 3 + ["1"]
            lines += [
                _row(year, 7, 3, code, "0 1 -1 -1 99", *[own] * self.sexes) for year, own in samples
            ]
            (folder / "own.dat").write_text(
                "\n".join([*lines, "0" if self.is_old else "-9999 0 0"])
            )
        if ages_in == "report":
            lines = [f"#V{self.version}", "Composition_Database"]
            lines.append("Yr Seas Fleet Sexes Kind Part Ageerr Sex Lbin_lo Lbin_hi Bin Obs")
            lines += [
                _row(year, 1, 3, code, "AGE 0 1", sex + 1, "10 70", age, own[age] / 100 + 1e-7)
                for year, own in samples
                for sex, age in itertools.product(range(self.sexes), AGES)
            ]
            (folder / "CompReport.sso").write_text("\n".join([*lines, "", ""]))
        return path
