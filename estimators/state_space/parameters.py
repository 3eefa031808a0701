"""The fixed effects: their names, their scales, and which ages share each."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from operating_models import InputError

NONE = -1  # the position of a zero that follows the parameters, for whatever has no parameter
LEAST_SD = 1e-4  # the rounding of the states' Hessian grows as one over its square


def _logistic(value: Any) -> Any:
    return 1 / (1 + np.exp(-value))


def _logit(share: Any) -> Any:
    return np.log(share / (1 - share))


# From the scale on which a parameter is estimated to its own, and back.
_Scale = tuple[Callable[[Any], Any], Callable[[Any], Any]]
_LOG: _Scale = np.exp, np.log
_TANH: _Scale = np.tanh, np.arctanh
_LOGIT: _Scale = _logistic, _logit
_PLAIN: _Scale = np.positive, np.positive


class Kind(NamedTuple):
    """Of parameter.

    Attributes:
        start: SAM's, on the scale of estimation, and so are `guess` and the bounds.
        guess: Typical of fitted assessments. It is the usual start, unless the data give a better.
        information: A rough curvature of the objective, for each value that the parameter acts on.
        step: A sizeable change.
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
    """Gives each new parameter the next position in the vector."""

    def __init__(self) -> None:
        self.kinds: list[str] = []
        self.labels: list[Any] = []
        self._places: dict[Hashable, int] = {}
        self._owners: list[dict[str, list[int]]] = []
        self._titles: dict[int, str] = {}

    def __len__(self) -> int:
        return len(self.kinds)

    def named(self, kind: str, *titles: str) -> np.ndarray:
        """The positions of new parameters with these whole names."""
        places = self.labelled(kind, "", titles, [None] * len(titles))
        self._titles |= dict(zip(places.tolist(), titles, strict=True))
        return places

    def labelled(self, kind: str, owner: str, labels: Sequence[Any], ages: Any) -> np.ndarray:
        """The position of each label's parameter. See `Labels`."""
        places = []
        for label, age in zip(labels, ages, strict=True):
            if isinstance(label, int) and label < 0:
                places.append(NONE)
                continue
            key = kind, "" if isinstance(label, str) else owner, label
            if (place := self._places.setdefault(key, len(self))) == len(self):
                self.kinds.append(kind)
                self.labels.append(label)
                self._owners.append({})
            self._owners[place].setdefault(owner, []).extend([age] * (age is not None))
            places.append(place)
        return np.array(places, int)

    def rename(self, place: int, title: str) -> None:
        """In place of the name that its kind and ages would give it."""
        self._titles[place] = title

    def names(self) -> tuple[str, ...]:
        """Such as "sd[catch, ages 3-6]". The only one of its kind has no brackets."""
        names: list[str] = []
        for place, (kind, owners) in enumerate(zip(self.kinds, self._owners, strict=True)):
            where = "; ".join(
                ", ".join(filter(None, [owner, _ages(ages)])) for owner, ages in owners.items()
            )
            name = self._titles.get(place, kind + f"[{where}]" * (self.kinds.count(kind) > 1))
            names.append(name + f" {place}" * (name in names))
        return tuple(names)

    def sam_indices(self) -> list[int]:
        """Each one's place among SAM's of its kind: by label if those are distinct numbers."""
        indices = [0] * len(self)
        for kind in set(self.kinds):
            places = [place for place, own in enumerate(self.kinds) if own == kind]
            labels = [str(self.labels[place]) for place in places]
            if all(map(str.isdecimal, labels)) and len(set(labels)) == len(labels):
                places.sort(key=lambda place: int(self.labels[place]))
            for index, place in enumerate(places):
                indices[place] = index
        return indices

    def column(self, field: str) -> np.ndarray:
        """One field of each parameter's `Kind`."""
        return np.array([getattr(KINDS[kind], field) for kind in self.kinds], float)

    def natural(self, vector: np.ndarray) -> np.ndarray:
        """On their own scales."""
        with np.errstate(over="ignore"):
            pairs = zip(self.kinds, vector, strict=True)
            return np.array([KINDS[kind].scale[0](value) for kind, value in pairs])

    def estimated(self, place: int, value: float) -> float:
        """The reverse, for one."""
        with np.errstate(divide="ignore", invalid="ignore"):
            result = float(KINDS[self.kinds[place]].scale[1](np.float64(value)))
        if not np.isfinite(result):
            raise InputError(f"{self.names()[place]} cannot be {value:g}")
        return result


def _ages(ages: list[int]) -> str:
    own = sorted(set(ages))
    if len(own) < 2:
        return "".join(f"age {age}" for age in own)
    is_unbroken = own[-1] - own[0] == len(own) - 1
    return f"ages {own[0]}-{own[-1]}" if is_unbroken else "ages " + " ".join(map(str, own))
