"""The report's sections on an estimate by moments or by maximum likelihood."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsearch.inference.parameters import family as parameter_family
from jaxsearch.models.core.exhibits import Panel, Section, Sheet, estimate_level
from jaxsearch.models.core.stage import Frames
from jaxsearch.report.sheets import number

_SHORT = 30


def estimates_section(
    tables: Frames, record: Mapping[str, Any], bootstrap: pd.DataFrame | None, added: list[Sheet | Panel]
) -> Section:
    """Show the parameters with their errors, then the model's own parts. `tables` are the estimate's alone."""
    stages, level = record["stages"], estimate_level(record)
    facts, table = stages["estimate"], tables["estimates"].drop(columns="start")
    if "log_likelihood" in facts:
        text = (
            f"{facts['free_parameters']:,} free parameters maximise the likelihood of {facts['observations']:,} "
            f"observations. The log-likelihood is {facts['log_likelihood']:,.2f}."
        )
        kind = "likelihood-ratio " * ("profile" in tables)
        note = f"{facts['errors'].capitalize()} standard errors and {level} {kind}intervals."
    else:
        text = f"{facts['free_parameters']:,} free parameters are fitted to {facts['moments']:,} moments."
        note = f"Sandwich standard errors and {level} intervals."
        if facts.get("errors") == "misspecification":
            note = f"Standard errors and {level} intervals that allow a wrong model (Hall and Inoue, 2003)."
        elif "misspecification_std_error" in table:
            table.insert(3, "error_if_misspecified", table["misspecification_std_error"])
            table = table.drop(columns=table.filter(like="misspecification_").columns)
            note += " The J test rejects, so the errors of Hall and Inoue (2003), which allow that, stand beside them."
    if bootstrap is not None:
        run = stages["bootstrap"]
        table.insert(3, "bootstrap_std_error", bootstrap["std_error"])
        note += f" Bootstrap: {run['replications']:,} replications by {run['resampling']}; {run['failed']} failed."
    if not facts["converged"]:
        text += " The optimiser did not converge: these are its last values, not estimates."
    groups = table["parameter"].map(parameter_family)
    # A short table is shown whole, and a long one by its families.
    single = (groups == table["parameter"]) | (len(table) <= _SHORT)
    spread = table[~single].groupby(groups[~single], sort=False)
    summary = spread["estimate"].describe()[["count", "min", "25%", "50%", "75%", "max"]]
    summary = summary.rename(columns={"50%": "median"}).assign(median_std_error=spread["std_error"].median())
    sheets = [Sheet("Parameters", table, note, "estimates")]
    if not single.all():
        families = "Each row describes a family of estimates."
        sheets = [
            Sheet("Common parameters", table[single], note, "estimates_common"),
            Sheet("Parameters that vary", summary.reset_index(), families, "estimates_summary"),
            Sheet("All parameters", table, note, "estimates", folded=True),
        ]
    if "standard_errors" in tables:
        note = "They agree in large samples if the model is right and observations are independent."
        sheets.append(Sheet("Three kinds of standard error", tables["standard_errors"], note, folded=True))
    if "profile" in tables:
        note = "Wald's intervals take the likelihood to be quadratic. An open end is one that the data do not limit."
        sheets.append(Sheet("Likelihood-ratio and Wald intervals", tables["profile"], note, folded=True))
    if "sensitivity_blocks" in tables and len(shares := tables["sensitivity_blocks"]):
        sheets.append(_leading_blocks(shares))
    return Section("Estimates", text, [*(sheet for sheet in sheets if len(sheet.frame)), *added])


def _leading_blocks(shares: pd.DataFrame) -> Sheet:
    by_family = shares.groupby([shares["parameter"].map(parameter_family), "block"], sort=False)["share"].mean()
    leading = {
        name: ", ".join(f"{block} {share:.0%}" for (_, block), share in rows.nlargest(3).items() if share >= 0.02)
        for name, rows in by_family.groupby(level=0, sort=False)
    }
    frame = pd.DataFrame(leading.items(), columns=["parameter", "leading blocks of moments"])
    note = "Mean shares of the squared standardised sensitivities (Andrews, Gentzkow and Shapiro, 2017)."
    return Sheet("Which moments drive which estimates", frame, note, folded=True)


def fit_section(tables: Frames, record: Mapping[str, Any], added: list[Sheet | Panel]) -> Section:
    """Show the J test and the gaps by block of moments, then the model's own parts."""
    facts, blocks = record["stages"]["estimate"], tables["moment_blocks"]
    if facts["j_p_value"] is None:
        text = "There are no more independent moments than parameters, so the fit cannot be tested."
    else:
        p_value = "below 0.001" if facts["j_p_value"] < 0.001 else f"of {facts['j_p_value']:.3f}"
        text = (
            f"The J statistic is {number(facts['j_statistic'])} on {facts['j_degrees_of_freedom']:,} degrees of "
            f"freedom, with a p-value {p_value}."
        )
    emphasis = record["config"]["estimate"]["block_weights"]
    blocks.insert(2, "weight", [emphasis.get(name, 1.0) for name in blocks["block"]])
    note = (
        "Gaps are model less data: root mean squares in each moment's own unit (for a moment in logs, 0.01 is 1%), "
        "and in its sampling errors. Above 1, sampling noise does not explain a gap."
    )
    blocks = blocks.rename(columns={"rms_gap": "typical_gap", "rms_z": "gap_in_std_errors"})
    return Section("Fit", text, [Sheet("Fit by block of moments", blocks, note, "moment_blocks"), *added])
