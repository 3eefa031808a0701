"""The targets and assumptions of advice. `docs/how-to/catch-advice.md` describes each."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from experiments.commands.overrides import with_overrides
from mse.advice.targets import PointName
from operating_models import InputError
from operating_models.readers.files.settings import NonNegative, Positive, Settings, validated
from operating_models.readers.shared_tables import Span

_Fraction = Annotated[float, Field(gt=0, lt=1)]


class Interim(Settings):
    """What each fleet takes in a year before the advice starts: a catch, or an F."""

    catch: dict[str, NonNegative] = Field(default_factory=dict)
    f: dict[str, NonNegative] = Field(default_factory=dict)


class AdviceSettings(Settings):
    """Every key of `jaxmse advise`. One that is None takes its value from the assessment."""

    spr: _Fraction | None = None
    reference: PointName | None = None
    rebuild_by: int | None = None
    p_star: float = Field(default=0.4, gt=0, le=0.5)
    rebuild_probability: _Fraction | Literal["mean-recruitment"] | None = None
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
        """The SPR, or the name of the reference point, that sets the limit on F (the MFMT)."""
        return self.spr or self.reference or "Fmsy"


def checked_advising(
    targets: Mapping[str, object], overrides: Mapping[str, object]
) -> AdviceSettings:
    """Return the checked settings of advice.

    Args:
        targets: The command's own options, such as `spr`. Each is None if it was not given.
        overrides: Values by dotted key, as `--set` gives them.
    """
    settings = validated(AdviceSettings, with_overrides(targets, overrides), "the settings given")
    if settings.spr and settings.reference:
        raise InputError("give spr or reference, not both")
    if settings.rebuild_probability and settings.rebuild_by is None:
        raise InputError("rebuild_probability needs a year to rebuild by")
    return settings


def aim_label(spr: float | None, reference: str | None) -> str:
    """Return what reports call the F that sets the MFMT, such as "F at SPR 30%"."""
    if spr is not None:
        return f"F at SPR {100 * spr:g}%"
    return "FMSY" if reference in (None, "Fmsy") else str(reference)
