"""State-space fits of stocks on disk, in SAM's terms."""

import numpy as np

from estimators.state_space.fitting import search
from estimators.state_space.parameters import KINDS
from experiments.commands.fit.settings import plan_fit
from operating_models import load_stock, select
from operating_models.engine.batching import stacked


def planned(path, **settings):
    """The estimator and the observations, as `jaxmse fit` would have them."""
    plan = plan_fit(load_stock(path), "state-space", settings)
    return plan.estimator, plan.data.observations


def evaluated(batch, vector, states):
    """The objective, its gradient and the mode at these parameters, without a search."""
    box, start = batch.cold()
    start = start._replace(
        parameters=vector[None],
        states=batch.layout.design.in_steps(states[None]),
        budget=np.ones(1, int),
    )
    return select(search(batch.layout.design, batch.data, box, start)._replace(factor=None), 0)


def sam_keys(layout):
    """Each parameter's name and index in SAM."""
    kinds = zip(layout.parameters.kinds, layout.names, strict=True)
    names = [KINDS[kind].sam_name or name for kind, name in kinds]
    return list(zip(names, layout.parameters.sam_indices(), strict=True))


def by_sam_name(batch, vector):
    """As arrays. Each Md is one of its own, per fish."""
    found = {}
    for (name, index), value in sorted(zip(sam_keys(batch.layout), vector, strict=True)):
        assert index == len(found.setdefault(name, [])) or name.startswith("Md")
        found[name].append(value * (batch.data.strength_unit[0] if name.startswith("Md") else 1))
    return {name: np.array(values) for name, values in found.items()}


def batch_of(path, **settings):
    estimator, observations = planned(path, **settings)
    return estimator.batch(stacked([observations]))
