"""What a reader of a state-space fit, or a user of its operating model, should be told."""

from estimators.conditioning import CONSTANT_CURVE
from estimators.results import Fit
from estimators.state_space.fitting import Batch


def cautions_of_fit(batch: Batch, fitted: Fit) -> list[str]:
    """Return a sentence for each reason to doubt a converged fit to a batch of one data set."""
    design, sentences = batch.layout.design, []
    if fitted.message:
        sentences.append(
            f"In this fit {fitted.message}, so the model follows those values exactly and "
            "intervals may be too narrow. Share that sd with other ages, or fix it."
        )
    heavy = design.columns.heavy_tails
    if any(
        share is not None for share in (heavy, design.f_heavy_tails, design.process_heavy_tails)
    ):
        sentences.append(
            "With heavy tails the states can have several modes, so the objective depends on "
            "where a search starts. Residuals treat those errors as normal."
        )
    if heavy is not None and design.correlated is not None:
        columns = design.correlated.columns
        if batch.data.is_missing[..., columns[heavy[columns] > 0]].any():
            sentences.append(
                "A series has heavy tails, correlated errors and missing values. Those values "
                "are left out, where SAM integrates over them, so its results will differ."
            )
    return sentences


def cautions_of_curve(batch: Batch) -> list[str]:
    """Return a sentence if the operating model's stock-recruit curve is not part of the fit."""
    design, curve = batch.layout.design, batch.frame.curve
    if curve.is_from_fit:
        return []
    return [
        f"Recruitment in the fit is by the {design.recruitment_model!r} model. For reference "
        f"points and projections, a {curve.curve!r} curve is fitted afterwards to the "
        "estimated recruits and spawners: see `curve` and `compensation_ratio`."
    ]


def cautions_of_operating_model(batch: Batch) -> list[str]:
    """Return a sentence for each way in which a fit's operating model departs from the fit."""
    layout, curve = batch.layout, batch.frame.curve
    design, columns, sentences = layout.design, layout.design.columns, cautions_of_curve(batch)
    if curve.curve == "constant":
        sentences.append(CONSTANT_CURVE)
    varying = columns.link_key, columns.extra_key, columns.heavy_tails
    if any(feature is not None for feature in varying) or columns.sd_offset.any():
        sentences.append("Simulated data are lognormal, with each age's mean variance in the fit.")
    follows = {series.options.follows for series in layout.series}
    if design.tags is not None or follows & {"catch", "mean-f"}:
        sentences.append("Simulated data hold no tags, and no index of catch or of F.")
    sentences.append(
        "Future selectivity is the mean of the last three years, unless a loop resamples it."
    )
    return sentences
