"""The models as plain loops over floats, sharing no arithmetic with the packages."""

import math

import numpy as np


def cohort_year(start, total, strength):
    """Survivors and mean abundance under dN/dt = -(total + strength N) N."""
    exposure = (1 - math.exp(-total)) / total
    if strength == 0:
        return start * math.exp(-total), start * exposure
    crowding = strength * exposure * start
    return start * math.exp(-total) / (1 + crowding), math.log1p(crowding) / strength


def run(stock, model, fishing, multipliers=None):
    """Numbers [year, group, age], SSB, catch [year, fleet] and catch at age, from unfished.

    Years past the stock's last repeat its schedules.
    """
    groups, ages = len(stock.groups), len(stock.ages)
    share, r0 = np.asarray(stock.recruitment_share), float(model.unfished_recruits)
    ratio = float(model.compensation_ratio)

    def strength(g, a):
        return float(model.density_dependence.get(stock.ages[a], 0)) / share[g]

    def spawners(g, a, y, total):
        time = stock.spawning_time
        alive = cohort_year(n[g, a], time * total, time * strength(g, a))[0] if time else n[g, a]
        return alive * stock.fecundity[y, g, a]

    def output(y, fishing):
        total = stock.natural_mortality[y].copy()
        for f, fleet in zip(fishing, stock.fleets, strict=False):
            kept = fleet.retention[y]
            total += f * fleet.selectivity[y] * (kept + (1 - kept) * fleet.discard_mortality[y])
        return sum(spawners(g, a, y, total[g, a]) for g in range(groups) for a in range(ages))

    n = np.zeros((groups, ages))
    for g in range(groups):
        n[g, 0] = r0 * share[g]
        for a in range(1, ages):
            mortality = stock.natural_mortality[0, g, a - 1]
            n[g, a] = cohort_year(n[g, a - 1], mortality, strength(g, a - 1))[0]
        n[g, -1] /= 1 - math.exp(-stock.natural_mortality[0, g, -1])
    unfished = output(0, [])

    years = len(fishing)
    numbers, ssb = np.zeros((years, groups, ages)), np.zeros(years)
    catch = np.zeros((years, len(stock.fleets)))
    at_age = np.zeros((years, len(stock.fleets), groups, ages))
    for t in range(years):
        y, lag = min(t, len(stock.years) - 1), stock.ages[0]
        eggs = output(y, fishing[t]) if lag == 0 else ssb[t - lag] if t >= lag else unfished
        recruits = ratio * r0 * eggs / (unfished + (ratio - 1) * eggs)
        n[:, 0] = share * recruits * (1 if multipliers is None else multipliers[t])
        numbers[t], ssb[t] = n, output(y, fishing[t])

        following = np.zeros_like(n)
        for g in range(groups):
            for a in range(ages):
                kept, dead = [], []
                for f, fleet in zip(fishing[t], stock.fleets, strict=True):
                    met, retained = f * fleet.selectivity[y, g, a], fleet.retention[y, g, a]
                    kept.append(met * retained)
                    dead.append(kept[-1] + met * (1 - retained) * fleet.discard_mortality[y, g, a])
                total = stock.natural_mortality[y, g, a] + sum(dead)
                alive, mean = cohort_year(n[g, a], total, strength(g, a))
                following[g, min(a + 1, ages - 1)] += alive
                for k, fleet in enumerate(stock.fleets):
                    at_age[t, k, g, a] = mean * (dead[k] if fleet.bycatch else kept[k])
                    unit = fleet.weight[y, g, a] if fleet.catch_unit == "weight" else 1
                    catch[t, k] += at_age[t, k, g, a] * unit
        n = following
    return {"numbers": numbers, "ssb": ssb, "catch": catch, "catch_at_age": at_age}


def differences(function, point, step=1e-6):
    """The gradient of `function` by central differences."""
    point = np.asarray(point, dtype=float)
    steps = np.diag(np.broadcast_to(step, point.shape))
    return np.array([(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps])


def run_discrete(stock, model, order, *, fishing=None, catch=None, multipliers=None, limit=0.99):
    """The discrete model, moving through each year by the clock.

    `order` lists fleet names and "spawning" as they happen. Also returns each fleet's F.
    """
    ages, lag, share = len(stock.ages), stock.ages[0], np.asarray(stock.recruitment_share)
    r0, ratio = float(model.unfished_recruits), float(model.compensation_ratio)
    age = model.density_dependence_age
    k = 0 if age is None else int(age) - lag

    n = np.zeros((len(share), ages))
    n[:, 0] = r0 * share
    for a in range(1, ages):
        n[:, a] = n[:, a - 1] * np.exp(-stock.natural_mortality[0, :, a - 1])
        if a == k:
            entering = n[:, a].sum()
            n[:, a] /= ratio
    n[:, -1] /= 1 - np.exp(-stock.natural_mortality[0, :, -1])
    early = np.exp(-stock.natural_mortality[0] * stock.spawning_time)
    unfished = (n * early * stock.fecundity[0]).sum()

    def born(eggs, t):
        mean = r0 * eggs / unfished if k else ratio * r0 * eggs / (unfished + (ratio - 1) * eggs)
        return share * mean * (1 if multipliers is None else multipliers[t])

    years = len(catch if fishing is None else fishing)
    out = {
        "numbers": np.zeros((years, *n.shape)),
        "ssb": np.zeros(years),
        "catch": np.zeros((years, len(stock.fleets))),
        "fishing_mortality": np.zeros((years, len(stock.fleets))),
        "catch_at_age": np.zeros((years, len(stock.fleets), *n.shape)),
    }
    for t in range(years):
        y, clock = min(t, len(stock.years) - 1), 0
        mortality = stock.natural_mortality[y]
        n[:, 0] = born(out["ssb"][t - lag] if t >= lag else unfished, t) if lag else 0
        out["numbers"][t] = n
        for name in order:
            j = None if name == "spawning" else stock.fleet_names.index(name)
            time = stock.spawning_time if j is None else stock.fleets[j].timing
            n, clock = n * np.exp(-mortality * (time - clock)), time
            if j is None:
                out["ssb"][t] = (n * stock.fecundity[y]).sum()
                if not lag:
                    out["numbers"][t, :, 0] = born(out["ssb"][t], t)
                    n[:, 0] = out["numbers"][t, :, 0] * np.exp(-mortality[:, 0] * clock)
                continue
            fleet = stock.fleets[j]
            kept = fleet.selectivity[y] * fleet.retention[y]
            dead = (fleet.selectivity[y] - kept) * fleet.discard_mortality[y]
            if fleet.bycatch:
                kept, dead = kept + dead, 0
            available = (n * kept * (fleet.weight[y] if fleet.catch_unit == "weight" else 1)).sum()
            if fishing is None:
                rate = min(catch[t, j] / available, limit)
            else:
                rate = 1 - math.exp(-fishing[t][j])
            out["catch"][t, j], out["catch_at_age"][t, j] = rate * available, rate * n * kept
            out["fishing_mortality"][t, j] = -math.log(1 - rate)
            n = n * (1 - rate * kept) * (1 - rate * dead)
        n = n * np.exp(-mortality * (1 - clock))
        if k:
            n[:, k - 1] /= 1 + (ratio - 1) * n[:, k - 1].sum() / entering
        n = np.column_stack([0 * share, n[:, :-2], n[:, -2] + n[:, -1]])
    return out
