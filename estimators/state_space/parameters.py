"""The fixed effects: their names, their scales, and which ages share each."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from estimators.state_space.options import Label
from operating_models import InputError

NONE = -1  # the position of a zero that follows the parameters, for whatever has no parameter
LEAST_SD = 1e-4  # for any sd, since rounding error in the Hessian grows as 1 / sd^2


def _logistic(value: float) -> float:
    return 1 / (1 + np.exp(-value))


def _logit(share: float) -> float:
    return np.log(share / (1 - share))


class _Scale(NamedTuple):
    """From the scale on which a parameter is estimated to its natural one, and back."""

    natural: Callable[[float], float]
    estimated: Callable[[float], float]


_LOG = _Scale(np.exp, np.log)
_TANH = _Scale(np.tanh, np.arctanh)
_LOGIT = _Scale(_logistic, _logit)
_PLAIN = _Scale(np.positive, np.positive)


class Kind(NamedTuple):
    """A kind of parameter, such as a catchability. Its numbers are on the scale of estimation.

    Attributes:
        sam_name: The vector that holds such parameters in SAM, or "" if SAM has none.
        start: SAM's starting value.
        guess: A value typical of fitted assessments, where a search usually starts unless the data
            suggest a better one.
        information: A rough curvature of the objective, for each value that the parameter acts on.
        step: A sizeable change, which scales a search or a jitter.
    """

    sam_name: str
    scale: _Scale = _LOG
    start: float = 0.0
    guess: float = 0.0
    information: float = 1.0
    step: float = 1.0
    lower: float = -np.inf
    upper: float = np.inf


_FLOOR = float(np.log(LEAST_SD))
KINDS = {
    "q": Kind("logFpar", start=-5.0, information=4.0),
    "power": Kind("logQpow", information=500.0, step=0.1),
    "sd_f": Kind("logSdLogFsta", start=-0.7, guess=-1.5, information=0.3, lower=_FLOOR),
    "sd_process": Kind("logSdLogN", start=-0.35, guess=-1.2, information=0.3, lower=_FLOOR),
    "sd": Kind("logSdLogObs", start=-0.35, guess=-0.9, lower=_FLOOR),
    "recruitment": Kind("rec_pars", _PLAIN),
    # Beyond a correlation of 0.9999 the gradient is lost in rounding.
    "rho_f": Kind("itrans_rho", _TANH, 0.5, 1.0, 0.1, lower=-5.0, upper=5.0),
    "catch_multiplier": Kind("logScale", information=15.0),
    "tag_survival": Kind("logitReleaseSurvival", _LOGIT, information=0.1),
    "tag_precision": Kind("logitRecapturePhi", _LOGIT, information=0.02, upper=12.0),
    "distance": Kind("transfIRARdist", start=0.05, information=0.3, lower=-12.0, upper=5.0),
    "loading": Kind("sigmaObsParUS", _PLAIN, information=0.5, lower=-10.0, upper=10.0),
    "variance_link": Kind("predVarObs", information=20.0, step=0.2),
    "extra_sd": Kind("logXtraSd"),
    "separable_level": Kind("sepFalpha", _PLAIN, information=10.0),
    "separable_rho": Kind("sepFlogitRho", _TANH, 1.0, 1.0, 0.5, lower=-8.0, upper=8.0),
    "separable_sd": Kind("sepFlogSd", start=-1.0, guess=-1.0, information=0.5, lower=_FLOOR),
    "initial_numbers": Kind("initN", information=4.0),
    "initial_f": Kind("initF", information=4.0),
    "Md": Kind("", _PLAIN, information=0.3, lower=0.0),
}


class Parameters:
    """The list of a model's parameters, which gives each new one the next key.

    A key is a position in the parameter vector.

    Attributes:
        kinds: The name in `KINDS` of each parameter.
        labels: The label that the options gave each.
    """

    def __init__(self) -> None:
        self.kinds: list[str] = []
        self.labels: list[Label] = []
        self._keys: dict[Hashable, int] = {}
        self._ages_by_owner: list[dict[str, list[int]]] = []
        self._given_names: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.kinds)

    def named(self, kind: str, *names: str) -> np.ndarray:
        """Add parameters with these whole names, and return their keys."""
        keys = self.labelled(kind, "", names, [None] * len(names))
        self._given_names |= dict(zip(keys.tolist(), names, strict=True))
        return keys

    def labelled(
        self, kind: str, owner: str, labels: Sequence[Label], ages: Sequence[int | None]
    ) -> np.ndarray:
        """Return the key of each age's label, and add a parameter for any label that is new.

        A negative number has no parameter. Any other number is shared only within its `owner`,
        such as a survey. A name is shared by all owners.
        """
        keys = []
        for label, age in zip(labels, ages, strict=True):
            if isinstance(label, int) and label < 0:
                keys.append(NONE)
                continue
            identity = kind, "" if isinstance(label, str) else owner, label
            if (key := self._keys.setdefault(identity, len(self))) == len(self):
                self.kinds.append(kind)
                self.labels.append(label)
                self._ages_by_owner.append({})
            its_ages = self._ages_by_owner[key].setdefault(owner, [])
            if age is not None:
                its_ages.append(age)
            keys.append(key)
        return np.array(keys, int)

    def rename(self, key: int, name: str) -> None:
        """Give a parameter this name, in place of the one from its kind and ages."""
        self._given_names[key] = name

    def names(self) -> tuple[str, ...]:
        """Return names such as "sd[catch, ages 3-6]". The only one of its kind has no brackets."""
        names: list[str] = []
        for key, (kind, owners) in enumerate(zip(self.kinds, self._ages_by_owner, strict=True)):
            where = "; ".join(
                ", ".join(filter(None, [owner, _ages_in_words(ages)]))
                for owner, ages in owners.items()
            )
            usual = kind if self.kinds.count(kind) == 1 else f"{kind}[{where}]"
            name = self._given_names.get(key, usual)
            names.append(f"{name} {key}" if name in names else name)
        return tuple(names)

    def sam_indices(self) -> list[int]:
        """Return each parameter's index in SAM's vector of its kind.

        They are in the order of their labels if those are distinct numbers, and else of their keys.
        """
        indices = [0] * len(self)
        for kind in set(self.kinds):
            keys = [key for key in range(len(self)) if self.kinds[key] == kind]
            labels = [str(self.labels[key]) for key in keys]
            if all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels):
                keys.sort(key=lambda key: int(self.labels[key]))
            for index, key in enumerate(keys):
                indices[key] = index
        return indices

    def column(self, field: str) -> np.ndarray:
        """Return one field of `Kind`, such as "lower" or "start", for every parameter."""
        return np.array([getattr(KINDS[kind], field) for kind in self.kinds], float)

    def natural(self, vector: np.ndarray) -> np.ndarray:
        """Return the parameters on their natural scales: an sd in place of its log, say."""
        with np.errstate(over="ignore"):
            pairs = zip(self.kinds, vector, strict=True)
            return np.array([KINDS[kind].scale.natural(value) for kind, value in pairs])

    def estimated(self, key: int, value: float) -> float:
        """Convert a parameter's natural value, such as an sd, to its scale of estimation.

        A value that has no place on that scale, such as a negative sd, is refused.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            result = float(KINDS[self.kinds[key]].scale.estimated(np.float64(value)))
        if not np.isfinite(result):
            raise InputError(f"{self.names()[key]} cannot be {value:g}")
        return result


def _ages_in_words(ages: list[int]) -> str:
    """Return "age 2", "ages 3-6" or "ages 1 4", or nothing if there are none."""
    ages = sorted(set(ages))
    if len(ages) < 2:
        return f"age {ages[0]}" if ages else ""
    is_unbroken = ages[-1] - ages[0] == len(ages) - 1
    return f"ages {ages[0]}-{ages[-1]}" if is_unbroken else "ages " + " ".join(map(str, ages))
