"""The first decision of each procedure that estimates the stock.

Later assessments learn from the catches that it sets. It has only the history to go on, so it is
often the worst, and can alone decide a procedure's risk.
"""

import pandas as pd

from experiments.reports.parts import TextTable, number, percent, quoted

_GROSS = 2.0  # an estimate of SSB over this many times the truth gets a caution


def first_decisions(trajectories: pd.DataFrame, limit: float, since: int = 0) -> pd.DataFrame:
    """Return the error and TAC of the first decision, by operating model and procedure.

    Risk is of SSB below any Blim, or else `limit` times unfished, from the year `since`.

    Returns:
        A row for each `model` and `procedure` that estimates SSB. It has the `year` that the
        decision is for, the medians of estimated over true `ssb` and of the `tac` over MSY, the
        share of fits that `failed`, and the `riskiest` year, which is missing if there is no risk.
        A column is NaN if the study did not keep its series.
    """
    rows = []
    every = trajectories.reindex(columns=[*{*trajectories, "advised", "msy", "fallback"}])
    for (model, name), run in every.groupby(["operating_model", "procedure"], sort=False):
        if (estimated := run.dropna(subset="estimated_ssb")).empty:
            continue
        year = min([estimated.year.min(), *run.year[run.fallback == 1]])
        first, counted = run[run.year == year], run[run.year >= since]
        risk = (counted.ssb < counted.get("blim", limit * counted.unfished_ssb)).groupby(
            counted.year
        )
        rows.append(
            {
                "model": model,
                "procedure": name,
                "ssb": _median(first.estimated_ssb / first.ssb),
                "tac": _median(first.advised / first.msy.where(first.msy > 0)),
                "failed": first.fallback.astype(float).mean(),
                "year": year,
                "riskiest": risk.mean().idxmax() if risk.mean().any() else None,
            }
        )
    return pd.DataFrame(rows)


def cautions(decisions: pd.DataFrame) -> list[str]:
    """Return a sentence for each first decision that grossly overestimates SSB."""
    sentences = []
    for row in (row for row in decisions.itertuples() if row.ssb > _GROSS):
        text = (
            f"In {quoted(row.model)}, the first assessment of {quoted(row.procedure)} puts SSB at "
            f"{number(row.ssb, 2)} times the truth"
        )
        if pd.notna(row.tac):
            text += f", and its TAC is {number(row.tac, 2)} times MSY"
        if pd.notna(row.riskiest):
            text += f". Risk is highest in {row.riskiest:.0f}"
        sentences.append(f"{text}.")
    return sentences


def grids(decisions: pd.DataFrame) -> list[TextTable]:
    """Return the report's table of first decisions, or none if no procedure estimates SSB."""
    rows = [
        [
            *(row.model, row.procedure, f"{row.year}"),
            *(number(row.ssb, 2), number(row.tac, 2), percent(row.failed)),
            f"{row.riskiest:.0f}" if pd.notna(row.riskiest) else "none",
        ]
        for row in decisions.itertuples()
    ]
    header = [
        *("Operating model", "Procedure", "For the year", "Estimated / true SSB"),
        *("TAC / true MSY", "Fits that failed", "Year of highest risk"),
    ]
    caption = (
        "The first decision, which has only the history to go on. Ratios are medians, and the "
        "two SSBs have the same F. After a failed fit there is no estimate, and the fallback sets "
        "the TAC."
    )
    return [TextTable(caption, header, rows, labels=2)] if rows else []


def _median(values: pd.Series) -> float:
    """Return the median, or NaN with no warning if every value is missing."""
    return float(values.median()) if values.notna().any() else float("nan")
