"""SAM's objective in plain loops with a dense Hessian, and a small stock in SAM's own files.

It shares no code with the package. As in SAM, a missing value is one more random effect.
"""

import numpy as np
from scipy.special import loggamma

YEARS, AGES = 13, 5
FIRST_YEAR = 2001
# The first and last of each fleet's ages, counted from the youngest, and its time of year.
FLEETS = {
    "catch": (0, 4, None),
    "spring": (0, 2, 0.25),
    "autumn": (1, 4, 0.75),
    "total": (0, 0, 0.4),
}
NO = [-1] * AGES
USUAL = {
    "maxAgePlusGroup": [1, 0, 1, 0],
    "keyLogFsta": [[0, 1, 2, 3, 3], NO, NO, NO],
    "corFlag": [2],
    "keyLogFpar": [NO, [0, 1, 2, -1, -1], [-1, 3, 4, 5, 5], [6, -1, -1, -1, -1]],
    "keyQpow": [NO] * 4,
    "keyVarF": [[0, 1, 1, 1, 1], NO, NO, NO],
    "keyVarLogN": [0, 1, 1, 1, 1],
    "keyVarObs": [[0, 1, 1, 1, 1], [2, 2, 2, -1, -1], [-1, 3, 3, 2, 2], [4, -1, -1, -1, -1]],
    "obsCorStruct": ["ID"] * 4,
    "keyCorObs": [NO[1:]] * 4,
    "stockRecruitmentModelCode": [0],
    "constRecBreaks": [],
    "noScaledYears": [0],
    "keyScaledYears": [],
    "keyParScaledYA": [],
    "keyBiomassTreat": [-1, -1, -1, 0],
    "fixVarToWeight": [0] * 4,
    "fracMixF": [0],
    "fracMixN": [0] * AGES,
    "fracMixObs": [0] * 4,
    "predVarObsLink": [NO] * 4,
    "keyXtraSd": [],
    "logNMeanAssumption": [0, 0],
    "initState": [0],
}


class SmallStock:
    """Simulated once. `missing` lists a fleet, a year and an age, each counted from 0."""

    def __init__(self, first_age=1, missing=(), weights=(), tags=(), strengths=None, **config):
        self.first_age, self.weights, self.tags = first_age, dict(weights), tags
        self.strengths = strengths or {}
        ages = {"minAge": [first_age], "maxAge": [first_age + AGES - 1]}
        self.config = ages | USUAL | {"fbarRange": [first_age + 1, first_age + 3]} | config
        generator, shape = np.random.default_rng(5), (YEARS, AGES)

        def varying(values):
            return np.round(np.array(values) * generator.uniform(0.9, 1, shape), 4)

        self.tables = {
            "nm": varying([0.5, 0.3, 0.2, 0.2, 0.2]),
            "mo": varying([0, 0.3, 0.8, 1, 1]),
            "sw": varying([0.2, 0.7, 1.5, 2.4, 3.5]),
            "cw": varying([0.4, 0.9, 1.6, 2.6, 3.8]),
            "pf": varying([0.2] * AGES),
            "pm": np.full(shape, 0.3),
        }
        walk = generator.normal(0, 0.1, shape).cumsum(axis=0)
        f = np.exp(walk + generator.normal(0, 0.2, (YEARS, 1)).cumsum(axis=0))
        f = f * [0.1, 0.3, 0.4, 0.45, 0.45]
        z, n = f + self.tables["nm"], np.tile([1000.0, 550, 300, 160, 170], (YEARS, 1))
        for year in range(1, YEARS):
            alive = n[year - 1] * np.exp(-z[year - 1])
            n[year] = [1000, *alive[:-2], alive[-2:].sum()]
            n[year] *= np.exp(generator.normal(0, [0.5, 0.2, 0.2, 0.2, 0.2]))
        ssb = (n * self.tables["mo"] * self.tables["sw"]).sum(axis=1, keepdims=True)
        amounts = (
            n * f / z * (1 - np.exp(-z)),
            n * np.exp(-z / 4) / 50,
            n * np.exp(-z) / 20,
            ssb / 90,
        )
        self.values = [np.round(own * generator.lognormal(0, 0.2, own.shape), 4) for own in amounts]
        for fleet, year, age in missing:
            self.values[fleet][year, age] = -1
        self.missing = list(missing)

    def write(self, folder):
        """Lowestoft files and a `model.cfg`."""
        folder.mkdir(parents=True, exist_ok=True)
        years = f"{FIRST_YEAR} {FIRST_YEAR + YEARS - 1}"
        for name, table in (self.tables | {"cn": self.values[0]}).items():
            ages = f"{self.first_age} {self.first_age + AGES - 1}"
            (folder / f"{name}.dat").write_text(f"{name}\n1 2\n{years}\n{ages}\n1\n{_rows(table)}")
        text = "surveys\n103\n"
        for (name, (first, last, time)), values in list(
            zip(FLEETS.items(), self.values, strict=True)
        )[1:]:
            ages = (
                "-1 -1" if name == "total" else f"{self.first_age + first} {self.first_age + last}"
            )
            table = np.column_stack([np.ones(YEARS), values[:, first : last + 1]])
            text += f"{name}\n{years}\n1 1 {time - 0.1:g} {time + 0.1:g}\n{ages}\n{_rows(table)}"
        (folder / "survey.dat").write_text(text)
        config = self.config
        if self.tags:  # they are a fleet too
            header = "ReleaseY,RecaptureY,Yearclass,Nscan,R,r,Type\n"
            (folder / "tags.csv").write_text(header + _rows(self.tags).replace(" ", ","))
            config = {
                name: [*own, own[-1] if np.ndim(own) == 1 else [-1] * len(own[0])]
                if len(own) == len(FLEETS)
                else own
                for name, own in config.items()
            }
        entries = (
            f"${name}\n# a comment\n{_rows(own if np.ndim(own) == 2 else [own])}"
            for name, own in config.items()
        )
        (folder / "model.cfg").write_text("\n".join(entries))
        if self.weights:
            rows = [
                (FIRST_YEAR + year, fleet + 1, self.first_age + age, weight)
                for (fleet, year, age), weight in self.weights.items()
            ]
            (folder / "weights.csv").write_text(
                "year,fleet,age,weight\n" + _rows(rows).replace(" ", ",")
            )
        return folder

    def objective(self, p, states):
        """At the parameters `p`, by SAM's names. The search for the mode starts from `states`."""
        cells = [
            np.log(np.abs(self.values[fleet][:, age]).mean()) for fleet, _, age in self.missing
        ]
        at, size = np.append(states, cells), states.size + len(cells)

        def gradients(points):
            moved = points[:, :, None] + 1e-30j * np.eye(size)[:, None]
            return self.joint(p, moved.reshape(size, -1)).imag.reshape(-1, size) * 1e30

        def hessian():
            ends = [gradients(at[:, None] + side * np.eye(size)) for side in (1e-5, -1e-5)]
            return (ends[0] - ends[1]) / 2e-5

        for turn in range(200):
            if turn % 5 == 0:
                values, vectors = np.linalg.eigh(hessian())
            step = vectors @ (vectors.T @ gradients(at[:, None])[0] / np.abs(values))
            at = at - step / max(1, 2 * np.abs(step).max())
            if np.abs(step).max() < 1e-9:
                correction = np.linalg.slogdet(hessian())[1] - size * np.log(2 * np.pi)
                return self.joint(p, at[:, None] + 0j)[0].real + correction / 2
        raise AssertionError("the plain calculation found no mode")

    def joint(self, p, unknowns):
        """Minus the log density, for each column of `unknowns`."""
        c, count = self.config, len(unknowns) - len(self.missing)
        states = unknowns[:count].reshape(YEARS, -1, unknowns.shape[1])
        n, log_f = states[:, :AGES], states[:, AGES:]
        f = np.stack([(key >= 0) * np.exp(log_f[:, key]) for key in c["keyLogFsta"][0]], axis=1)
        t = {name: table[:, :, None] for name, table in self.tables.items()}
        z = f + t["nm"]
        md = np.array([p.get(f"Md{self.first_age + age}", [0])[0] for age in range(AGES)])[:, None]

        def alive(time):  # dN/dt = -(Z + Md N) N
            return np.exp(n - z * time) / (1 + md * np.exp(n) * (1 - np.exp(-z * time)) / z)

        caught = f / z * np.exp(n) * (1 - np.exp(-z))
        for age in np.flatnonzero(md):
            nodes, shares = np.polynomial.legendre.leggauss(12)
            mean = sum(
                w / 2 * alive((x + 1) / 2)[:, age] for x, w in zip(nodes, shares, strict=True)
            )
            caught[:, age] = f[:, age] * mean
        spawners = alive(0.3) * np.exp(-(t["pf"] - 0.3) * f)
        ssb = (spawners * t["mo"] * t["sw"]).sum(axis=1)
        totals = {
            0: ssb,
            1: (caught * t["cw"]).sum(axis=1),
            5: (alive(0.4) * t["sw"]).sum(axis=1),
            6: alive(0.4).sum(axis=1),
            10: f[:, 1:4].mean(axis=1),
        }
        total = self._fishing(p, log_f) + self._numbers(p, n, alive(1.0), ssb) + self._tags(p, n)
        for fleet, (name, (_, last, time)) in enumerate(FLEETS.items()):
            if name == "total":
                amounts = totals[c["keyBiomassTreat"][fleet]][:, None]
            else:
                amounts = caught if name == "catch" else alive(time)
            if fleet and c["maxAgePlusGroup"][fleet]:
                amounts[:, last] = amounts[:, last:].sum(axis=1)
            for year in range(YEARS):
                total = total + self._observed(p, fleet, year, amounts[year], unknowns[count:])
        return total

    def _fishing(self, p, f):
        c, count = self.config, f.shape[1]
        if (flag := c["corFlag"][0]) == 3:
            mean, alpha = f.mean(axis=1, keepdims=True), p["sepFalpha"][:, None]
            rho, sd = np.tanh(p["sepFlogitRho"]), np.exp(p["sepFlogSd"])
            rest, total = (f - mean)[:, :-1], YEARS * np.log(count)
            for year in range(1, YEARS):
                errors = rest[year] - rho[0] * rest[year - 1] - alpha[:-1]
                total += _density(errors, [sd[0]] * (count - 1))
                total += _density(mean[year] - rho[1] * mean[year - 1] + alpha[-1], [sd[1]])
            return total
        youngest = [c["keyLogFsta"][0].index(state) for state in range(count)]
        sds = np.exp(p["logSdLogFsta"][np.array(c["keyVarF"][0])[youngest]])
        gaps = np.abs(np.subtract.outer(range(count), range(count)))
        rho = np.tanh(p["itrans_rho"][0]) if flag in (1, 2) else {0: 0.0, 4: 0.99}[flag]
        correlation = rho ** (gaps if flag == 2 else np.minimum(gaps, 1))
        steps = [*np.diff(f, axis=0), *([f[0] - p["initF"][:, None]] if c["initState"][0] else [])]
        return sum(_density(step, sds, correlation, c["fracMixF"][0]) for step in steps)

    def _numbers(self, p, n, survivors, ssb):
        c, r = self.config, p.get("rec_pars")
        sds, code = np.exp(p["logSdLogN"][c["keyVarLogN"]]), c["stockRecruitmentModelCode"][0]
        shifts = np.array([0, -0.5, 1])[c["logNMeanAssumption"]].repeat([1, AGES - 1]) * sds**2
        total = 0
        if c["initState"][0]:
            total = _density(n[0] - p["initN"][:, None], sds, None, c["fracMixN"])
        for year in range(1, YEARS):
            s, last = (
                ssb[max(year - self.first_age, 0)] if self.first_age else ssb[year],
                n[year - 1, 0],
            )
            if code == 0:
                recruits = last
            elif code in (1, 2):
                crowding = s * np.exp(r[1])
                recruits = r[0] + np.log(s) - (crowding if code == 1 else np.log(1 + crowding))
            elif code == 3:
                recruits = 0 * last + r[sum(own < FIRST_YEAR + year for own in c["constRecBreaks"])]
            elif code == 61:
                recruits = r[0] - r[1] + np.where(s.real < np.exp(r[1]), np.log(s), r[1])
            else:
                recruits = r[0] + np.tanh(r[1] / 2) * (last - r[0])
            older = survivors[year - 1, :-1].copy()
            older[-1] += c["maxAgePlusGroup"][0] * survivors[year - 1, -1]
            mean = np.vstack([recruits, np.log(older)]) + shifts[:, None]
            total = total + _density(n[year] - mean, sds, None, c["fracMixN"])
        return total

    def _observed(self, p, fleet, year, amounts, filled):
        c, (first, last, _) = self.config, list(FLEETS.values())[fleet]
        ages = [age for age in range(first, last + 1) if fleet or c["keyLogFsta"][0][age] >= 0]
        extra = {
            (a - 1, b - FIRST_YEAR, age - self.first_age): k for a, b, age, k in c["keyXtraSd"]
        }
        has_ages = list(FLEETS)[fleet] != "total"
        has_power = fleet and (has_ages or c["keyBiomassTreat"][fleet] == 0)
        errors, sds = [], []
        for age in ages:
            cell, mean = (fleet, year, age), np.log(amounts[age])
            if has_power and (key := c["keyQpow"][fleet][age]) >= 0:
                mean = mean * np.exp(p["logQpow"][key])
            if fleet:
                mean = mean + p["logFpar"][c["keyLogFpar"][fleet][age]]
            elif FIRST_YEAR + year in c["keyScaledYears"]:
                key = c["keyParScaledYA"][c["keyScaledYears"].index(FIRST_YEAR + year)][age]
                mean = mean - (p["logScale"][key] if key >= 0 else 0)
            sd = np.exp(p["logSdLogObs"][c["keyVarObs"][fleet][age]])
            if cell in self.weights:
                weight = self.weights[cell]
                sd = np.sqrt(weight) if c["fixVarToWeight"][fleet] else sd / np.sqrt(weight)
            elif has_ages and cell in extra:
                sd = sd * np.exp(p["logXtraSd"][extra[cell]])
            elif has_ages and (key := c["predVarObsLink"][fleet][age]) >= 0:
                sd = np.sqrt(np.log(1 + sd * np.exp(mean * (np.exp(p["predVarObs"][key]) - 1))))
            if cell in self.missing:
                errors.append(filled[self.missing.index(cell)] - mean)
            else:
                errors.append(np.log(self.values[fleet][year, age]) - mean)
            sds.append(sd + 0 * mean)
        correlation, tails = None, c["fracMixObs"][fleet] * has_ages
        if c["obsCorStruct"][fleet] == "AR":
            places = np.cumsum([0, *np.exp(p["transfIRARdist"][c["keyCorObs"][fleet][first:last]])])
            correlation = 0.5 ** np.abs(np.subtract.outer(places, places))
        elif c["obsCorStruct"][fleet] == "US":
            sizes = [b - a + 1 for a, b, _ in FLEETS.values()]
            used = sum(
                k * (k - 1) // 2
                for k, own in zip(sizes[:fleet], c["obsCorStruct"], strict=False)
                if own == "US"
            )
            lower, places = np.eye(len(ages)), np.tril_indices(len(ages), -1)
            lower[places] = p["sigmaObsParUS"][used : used + len(places[0])]
            product = lower @ lower.T
            correlation = product / np.sqrt(np.outer(np.diag(product), np.diag(product)))
        return _density(np.array(errors), np.array(sds), correlation, tails)

    def _tags(self, p, n):
        total = 0
        for released, _, born, scanned, tagged, found, kind in self.tags:
            v, phi = (
                1 / (1 + np.exp(-p[own][kind - 1]))
                for own in ("logitReleaseSurvival", "logitRecapturePhi")
            )
            age = min(released - born - self.first_age, AGES - 1)
            mean = int(scanned) * int(tagged) * v / (1000 * np.exp(n[released - FIRST_YEAR, age]))
            size = mean**2 / (mean / phi - mean)
            # The complex log gamma is not exact enough for a complex step, so it is unrolled.
            ways = sum(np.log(size + own) for own in range(found)) - loggamma(found + 1)
            total = total - ways - size * np.log(phi) - found * np.log(1 - phi)
        return total


def _density(errors, sds, correlation=None, heavy=0.0):
    """Minus its log, for `[variable, case]` errors. A `heavy` share is t with 3 degrees."""
    sds, heavy = np.reshape(sds, (len(errors), -1)), np.reshape(heavy, (-1, 1))
    root = np.linalg.cholesky(np.eye(len(errors)) if correlation is None else correlation)
    x = np.linalg.inv(root) @ (errors / sds)
    each = x**2 / 2 + np.log(2 * np.pi) / 2
    if heavy.any():
        each = -np.log(
            (1 - heavy) * np.exp(-each) + heavy * 6 * np.sqrt(3) / np.pi / (3 + x**2) ** 2
        )
    return each.sum(axis=0) + np.log(sds).sum(axis=0) + np.log(np.diag(root)).sum()


def _rows(table):
    return "".join(" ".join(map(str, row)) + "\n" for row in table)
