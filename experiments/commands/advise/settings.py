"""The targets and assumptions of advice. `docs/how-to/catch-advice.md` describes each."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from experiments.studies.merging import merged, nested
from mse.advice.targets import PointName
from operating_models import InputError
from operating_models.readers.files.settings import NonNegative, Positive, Settings, validated
from operating_models.readers.shared_tables import Span

_Open = Annotated[float, Field(gt=0, lt=1)]


class Interim(Settings):
    catch: dict[str, NonNegative] = Field(default_factory=dict)
    f: dict[str, NonNegative] = Field(default_factory=dict)


class Advising(Settings):
    spr: _Open | None = None
    reference: PointName | None = None
    rebuild_by: int | None = None
    p_star: float = Field(default=0.4, gt=0, le=0.5)
    rebuild_probability: _Open | Literal["mean-recruitment"] | None = None
    years: int = Field(default=60, ge=2, le=500)
    interim: dict[Annotated[str, Field(pattern=r"^\d{1,4}$")], Interim] = Field(
        default_factory=dict
    )
    bycatch_multiplier: NonNegative = 1.0
    allocation: dict[str, Positive] = Field(default_factory=dict)
    sectors: dict[str, list[str]] = Field(default_factory=dict)
    f_measure: Literal["apical_f", "mean_f", "harvest_rate", "directed_f"] | None = None
    mean_f_ages: Span | None = None
    natural_mortality: Positive | None = None
    msst_share: float = Field(default=0.5, gt=0, le=1)
    optimum_share: float = Field(default=0.75, gt=0, le=1)
    yield_cv: Positive | None = None
    draws: int = Field(default=2000, ge=10, le=100_000)
    current_years: int | None = Field(default=None, ge=1, le=100)

    @property
    def aim(self) -> float | str:
        """The SPR or the name of the reference point that sets the MFMT."""
        return self.spr or self.reference or "Fmsy"


def checked_advising(targets: Mapping[str, Any], overrides: Mapping[str, Any]) -> Advising:
    """From the options that have their own flags, and dotted keys."""
    contents = {key: value for key, value in targets.items() if value is not None}
    for key, value in overrides.items():
        if key in contents:
            raise InputError(f"{key} is given twice")
        contents = merged(contents, nested(key, value))
    settings = validated(Advising, contents, "the settings given")
    if settings.spr and settings.reference:
        raise InputError("give spr or reference, not both")
    if settings.rebuild_probability and settings.rebuild_by is None:
        raise InputError("rebuild_probability needs a year to rebuild by")
    return settings


def aim_label(spr: float | None, reference: str | None) -> str:
    """How reports name the F that sets the MFMT."""
    if spr is not None:
        return f"F at SPR {100 * spr:g}%"
    return "FMSY" if reference in (None, "Fmsy") else str(reference)
