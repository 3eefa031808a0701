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

    n = np.zeros((groups, ages))
    for g in range(groups):
        n[g, 0] = r0 * share[g]
        for a in range(1, ages):
            mortality = stock.natural_mortality[0, g, a - 1]
            n[g, a] = cohort_year(n[g, a - 1], mortality, strength(g, a - 1))[0]
        n[g, -1] /= 1 - math.exp(-stock.natural_mortality[0, g, -1])
    unfished = (n * stock.fecundity[0]).sum()

    years = len(fishing)
    numbers, ssb = np.zeros((years, groups, ages)), np.zeros(years)
    catch = np.zeros((years, len(stock.fleets)))
    at_age = np.zeros((years, len(stock.fleets), groups, ages))
    for t in range(years):
        y, lag = min(t, len(stock.years) - 1), stock.ages[0]
        if lag == 0:
            eggs = (n[:, 1:] * stock.fecundity[y, :, 1:]).sum()
        else:
            eggs = ssb[t - lag] if t >= lag else unfished
        recruits = ratio * r0 * eggs / (unfished + (ratio - 1) * eggs)
        n[:, 0] = share * recruits * (1 if multipliers is None else multipliers[t])
        numbers[t], ssb[t] = n, (n * stock.fecundity[y]).sum()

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
