"""Tables of settings that both an operating model and an estimator have."""

from typing import Annotated, Literal, Protocol

from jaxtyping import Scalar
from pydantic import Field

from operating_models.dynamics.recruitment import RecruitmentVariation
from operating_models.readers.files.settings import NonNegative, Reasons, Settings

CurveName = Literal["beverton-holt", "ricker", "constant"]
Span = Annotated[list[int], Field(min_length=2, max_length=2)]  # the first and the last


class Recruitment(Settings):
    """A table of settings for the lognormal variation of recruits about their curve."""

    sd: NonNegative
    autocorrelation: float = Field(default=0.0, gt=-1, lt=1)
    bias_correction: bool = True

    def build(self) -> RecruitmentVariation:
        """Return the variation that the table describes."""
        return RecruitmentVariation(**dict(self))


class _HasSd(Protocol):
    """Any table of settings with an `sd`."""

    @property
    def sd(self) -> float | Scalar: ...


def variation_reasons(variation: _HasSd | None, follows_history: bool = False) -> Reasons:
    """Return the keys of a table of variation that change nothing when its sd is 0, with why.

    Args:
        follows_history: The deviations go on from an estimated history. Autocorrelation then still
            has an effect, since it sets how fast the last estimated deviation fades.
    """
    if variation is None or variation.sd > 0:
        return {}
    keys = ["bias_correction"] if follows_history else ["bias_correction", "autocorrelation"]
    return dict.fromkeys(keys, "its sd is 0")
