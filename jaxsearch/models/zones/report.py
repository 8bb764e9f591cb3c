"""The tables and charts of a zones report."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxsearch.inference.parameters import family
from jaxsearch.models.core.exhibits import Lines, Panel, Scatter, Section, Series, Sheet, estimate_level
from jaxsearch.models.core.stage import Frames

_PLACES = {"A": "Centre", "Z": "Zone"}
_PAIRS = {"AA": "Centre to centre", "AZ": "Centre to zone", "ZA": "Zone to centre", "ZZ": "Zone to zone"}
_MOST_MARKETS = 20
_FIRST_STEP_KNOWN = "Standard errors take the workers' rates, and so the sizes of firms, as known."
_FIRST_STEP_NOISE = "Standard errors include the noise in the workers' estimates (Murphy and Topel, 1985)."
_FIT_TITLES = {
    "unemployment_rate": "Unemployment rate",
    "share_working_in_zone": "Share of workers employed in the zone",
    "mean_wage": "Mean wage",
    "hiring_rate": "Rate of leaving unemployment for a local job",
    "job_to_job_rate": "Rate of local job-to-job moves",
    "layoff_rate": "Layoff rate",
}
_TERMS = {
    "firm_share": "Share of firms at the workplace",
    "unemployment_rate": "Unemployment at the residence",
    "distance": "Distance, km",
    "neighbourhood_effect": "Neighbourhood effect",
    "agglomeration": "Agglomeration effect",
}


def sections(tables: Frames, record: Mapping[str, Any]) -> list[Section]:
    """Show the estimates, the evaluation of the policy and the steady state, as far as they exist."""
    found = []
    if "estimates" in tables:
        found.append(_estimates(tables, record))
    if "spell_fit" in tables:
        found.append(Section("Fit", parts=[_fit(tables["spell_fit"])]))
    if "agglomeration" in tables:
        note = _FIRST_STEP_NOISE if "estimate" in record["stages"] else _FIRST_STEP_KNOWN
        sheet = Sheet("Estimates from the panel of firms", tables["agglomeration"], note, "agglomeration", folded=True)
        found.append(Section("Agglomeration effects", _unconverged(record, "agglomeration"), [*_firms(tables), sheet]))
    if "residents" in tables:
        found.append(Section("Baseline", parts=[_markets(tables), _wages(tables), *_firm_types(tables)]))
    if "decomposition" in tables:
        text = "These rest on an association across markets, and treat the estimated offer rates as data."
        found.append(Section("Offer rates and the policy", text, list(_evaluation(tables))))
    return found


def _unconverged(record: Mapping[str, Any], stage: str) -> str:
    return "" if record["stages"][stage]["converged"] else "This did not converge: these are not estimates."


def _points(title: str, groups: Mapping[str, pd.DataFrame], column: str, zero_line: bool = False) -> Lines:
    """Chart one column by market, with an interval if the rows have one."""
    series = {}
    for name, rows in groups.items():
        rows = rows.head(_MOST_MARKETS)
        series[name] = Series(list(rows["market"]), rows[column], rows.get("lower"), rows.get("upper"))
    return Lines(title, series, "", "", points=True, zero_line=zero_line)


def _estimates(tables: Frames, record: Mapping[str, Any]) -> Section:
    """Chart the offer rates. The shared report prints a maximum likelihood itself, but not a posterior."""
    facts, table = record["stages"]["estimate"], tables["estimates"]
    level, parts = estimate_level(record), list[Sheet | Panel]()
    rates = table[table["parameter"].map(family) == "offer_rate_unemployed"]
    cells = pd.DataFrame(_cells(tables, list(rates["parameter"])), index=rates.index, columns=["market", "skill"])
    if len(rates := rates.join(cells).dropna(subset="market")):
        pairs = {title: rates[rates["parameter"].str.endswith(f",{pair}]")] for pair, title in _PAIRS.items()}
        charts = [_points(title, dict(list(own.groupby("skill"))), "estimate") for title, own in pairs.items()]
        how = f"From the firms of one location to the residents of another, by skill, with {level} intervals."
        parts.append(Panel("Offer rates of the unemployed", how, charts))
    if "sampler" not in tables:
        return Section("Estimates", parts=parts)
    name = {"nuts": "NUTS", "metropolis": "random-walk Metropolis"}[facts["sampler"]]
    text = (
        f"{facts['free_parameters']:,} parameters are estimated from the histories of {facts['observations']:,} people "
        f"by {name}: {facts['chains']} chains of {facts['draws']:,} steps after {facts['warmup']:,} of warm-up."
    )
    how = "Means over the steps after the warm-up. Evaluations are of the likelihood, or for NUTS of its gradient."
    parts.append(Sheet("The sampler, by market", tables["sampler"], how, "sampler"))
    table = table[table["parameter"].map(family) != "kernel_earnings"]
    table = table.drop(columns=["start", "median", "monte_carlo_error", "share_of_prior_spread"])
    note = f"Posterior means, standard deviations and central {level} intervals."
    parts.append(Sheet("All parameters", table, note, "estimates", folded=True))
    return Section("Estimates", f"{text} {_unconverged(record, 'estimate')}".strip(), parts)


def _cells(tables: Frames, names: list[str]) -> list[tuple[Any, Any]]:
    """Return the market and skill in each name. Labels may hold commas, so they are looked up and not parsed."""
    rows = tables["residents"][["market", "skill"]].to_numpy() if "residents" in tables else []
    known = {f"{market},{skill}": (market, skill) for market, skill in rows}
    return [known.get(name[name.index("[") + 1 : -len(",AZ]")], (None, None)) for name in names]


def _fit(table: pd.DataFrame) -> Panel:
    charts = []
    for statistic, rows in table.dropna().groupby("statistic", sort=False):
        labels = list(rows["market"] + " " + rows["residence"])
        charts.append(Scatter(_FIT_TITLES[statistic], rows["data"], rows["model"], "Data", "Model", labels, True))
    text = "Each point is the residents of one location. The zones' samples are often small, and their points noisy."
    return Panel("Data against model", text, charts)


def _firms(tables: Frames) -> Iterator[Panel]:
    table = tables["agglomeration"]
    table = table[table["parameter"].map(family) == "agglomeration"]
    table = table.assign(market=table["parameter"].str[len("agglomeration[") : -len(",A]")])
    groups = {name: table[table["parameter"].str.endswith(f",{place}]")] for place, name in _PLACES.items()}
    text = "What a location adds to the output of each worker, in the unit of wages."
    yield Panel("By market", text, [_points("Agglomeration effect", groups, "estimate")])


def _evaluation(tables: Frames) -> Iterator[Sheet | Panel]:
    note = (
        "A share is cov(curve, log rate) / var(log rate), with a jackknife error over markets. Concurvity is the part "
        "of a curve that the other terms could explain."
    )
    yield Sheet("What accounts for the offer rates", tables["decomposition"], note, "decomposition")
    charts = [
        Lines(_TERMS[term], {"": Series(*(rows[x] for x in ("value", "effect", "lowest", "highest")))}, "", "Log rate")
        for term, rows in tables["additive_curves"].groupby("term", sort=False)
    ]
    yield Panel("The additive model", "The band spans the fits that leave out one market.", charts)
    if "before_after" in tables:
        table = tables["before_after"].assign(change=lambda rows: 100 * rows["log_change"])
        groups = {name: table[table["workplace"] + table["residence"] == pair] for pair, name in _PAIRS.items()}
        text = "Offer rates of the unemployed now, against those that the earlier firms and moves predict."
        yield Panel("Before and after", text, [_points("Change in the offer rate, log points", groups, "change", True)])
        yield Sheet("Offer rates before and after", tables["before_after"], "", "before_after", folded=True)
    if "multiplier" in tables:
        note = "Lowest and highest are over the fits that leave out one market and still have a root."
        yield Sheet(
            "The multiple of the zone's firms that equalises offer rates", tables["multiplier"], note, "multiplier"
        )


def _by_place(table: pd.DataFrame, weights: pd.Series, column: str, scale: float = 1.0) -> dict[str, pd.DataFrame]:
    """Return the mean of a column over skills, by market, for each location."""
    sums = table.assign(value=scale * table[column] * weights, weight=weights).groupby(["location", "market"])
    means = (sums["value"].sum() / sums["weight"].sum()).rename("value")
    return {name: means[place].reset_index() for place, name in _PLACES.items()}


def _markets(tables: Frames) -> Panel:
    table = tables["residents"]
    people, workers = table["population"], table["population"] * (1 - table["unemployment_rate"])
    charts = [
        _points(title, _by_place(table, weights, column, scale), "value")
        for title, weights, column, scale in (
            ("Unemployment rate, %", people, "unemployment_rate", 100),
            ("Mean wage", workers, "mean_wage", 1),
            ("Employed in the zone, % of workers", workers, "share_working_in_zone", 100),
        )
    ]
    more = f" The first {_MOST_MARKETS} markets are shown." if table["market"].nunique() > _MOST_MARKETS else ""
    return Panel("Residents", f"The steady state by place of residence, over all skills.{more}", charts)


def _wages(tables: Frames) -> Panel:
    market = tables["markets"].sort_values("population")["market"].iloc[-1]
    table, charts = tables["distributions"][tables["distributions"]["market"] == market], []
    for skill, rows in list(table.groupby("skill"))[:4]:
        places = {name: rows[rows["location"] == place] for place, name in _PLACES.items()}
        shares = {
            f"{name} {kind}": Series(own["wage"], 100 * own[column])
            for name, own in places.items()
            for kind, column in (("offers", "offer_share"), ("jobs", "worker_share"))
        }
        charts.append(Lines(f"Wages, {skill}", shares, "Wage", "% in the bin"))
        output = {name: Series(own["wage"], own["productivity"]) for name, own in places.items()}
        charts.append(Lines(f"Implied productivity, {skill}", output, "Wage", ""))
    text = "By workplace. Jobs pay more than offers, as workers climb. The zone's productivity jumps at the wage cap."
    return Panel(f"Wages in {market}", text, charts[::2] + charts[1::2])


def _firm_types(tables: Frames) -> Iterator[Sheet]:
    if "firm_choices" in tables:
        note = "Entry is the yearly chance of leaving the centre, and exit that of leaving the zone once relief ends."
        yield Sheet(
            "Firms by type", tables["firm_choices"], note, "firm_choices", folded=len(tables["firm_choices"]) > 12
        )


def scenario_panels(tables: Frames, changes: Frames) -> list[Panel]:
    """Chart the changes by market."""
    change, level = changes["markets"], tables["markets"]
    rates = {name: change.assign(value=100 * change[f"{name.lower()}_unemployment_rate"]) for name in _PLACES.values()}
    counts = {"Residents": "zone_population", "Jobs": "zone_jobs", "Firms": "zone_firms"}
    sizes = {name: change.assign(value=100 * change[column] / level[column]) for name, column in counts.items()}
    return [
        Panel(
            "",
            "",
            [_points("Unemployment, points", rates, "value", True), _points("The zone, %", sizes, "value", True)],
        )
    ]
