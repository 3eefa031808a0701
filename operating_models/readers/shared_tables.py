"""Tables of settings that a truth and an estimator both have."""

from typing import Annotated, Any, Literal

from pydantic import Field

from operating_models.dynamics.recruitment import RecruitmentVariation
from operating_models.readers.files.settings import NonNegative, Reasons, Settings

CurveName = Literal["beverton-holt", "ricker", "constant"]
Span = Annotated[list[int], Field(min_length=2, max_length=2)]


class Recruitment(Settings):
    sd: NonNegative
    autocorrelation: float = Field(default=0.0, gt=-1, lt=1)
    bias_correction: bool = True

    def build(self) -> RecruitmentVariation:
        """The variation that it describes."""
        return RecruitmentVariation(**dict(self))


def variation_reasons(variation: Any, follows_history: bool = False) -> Reasons:
    """Of a table with an `sd`. If it `follows_history`, autocorrelation still fades the past."""
    if variation is None or variation.sd > 0:
        return {}
    keys = ["bias_correction"] + ["autocorrelation"] * (not follows_history)
    return dict.fromkeys(keys, "its sd is 0")
