"""The stages that follow the workers' estimate: steps 2 to 5."""

from contextlib import suppress

from jaxsearch.errors import ConvergenceError, InputError, listing
from jaxsearch.inference.parameters import configure
from jaxsearch.models.core.solve_cache import solved
from jaxsearch.models.core.stage import Stage
from jaxsearch.models.core.study import Inputs, Need, OwnStage, Resolved
from jaxsearch.models.zones.evaluation import firm_panel
from jaxsearch.models.zones.evaluation.agglomeration import at_estimate, estimate_agglomeration, firm_parameters
from jaxsearch.models.zones.evaluation.determinants import Determinants, determinant_tables, fit_determinants
from jaxsearch.models.zones.evaluation.multiplier import firm_multiplier
from jaxsearch.models.zones.evaluation.pre_policy import EARLIER_TABLES, before_and_after, read_earlier
from jaxsearch.models.zones.model import Zones
from jaxsearch.models.zones.outcomes import ZonesSolution

FIRM_INPUTS = ("agglomeration", "data.firm_panel")
EVALUATION_INPUTS = ("evaluation", *(f"data.{name}" for name in EARLIER_TABLES))
_ENTANGLED = 0.9


class Steps:
    """Reads what steps 2 to 5 need. Each is a stage of the run, and later ones read the table of step 2."""

    def __init__(self, inputs: Inputs, model: Zones) -> None:
        self.config, given = inputs.config, inputs.sources.keys()
        for section, names in (("agglomeration", ("firm_panel",)), ("evaluation", EARLIER_TABLES)):
            for name in (name for name in names if name in given and not getattr(self.config, section)):
                raise InputError(f"[data] names {name!r}, which only [{section}] reads. Add that section.")
        self.stages: dict[str, OwnStage] = {}
        self.notes, self.needs = list[str](), list[Need]()
        if settings := self.config.agglomeration:
            if settings.productivity != "from_wages" and not model.firm_types:
                raise InputError("[agglomeration] needs the table firm_types, as data or as starting values.")
            self.panel = firm_panel.read_panel(inputs.read("firm_panel", firm_panel.SCHEMA), model)
            try:
                parameters = firm_parameters(model, self.panel, settings)
                configure(parameters, settings.fixed, settings.start, settings.bounds)
            except InputError as error:
                raise InputError(str(error).replace("estimate.", "agglomeration.", 1)) from None
            size = 8.0 * 5 * len(parameters) * self.panel.firm_market.size
            self.needs.append(Need("the firms' scores", size, "Estimate fewer markets or sectors at once."))
            self.stages["agglomeration"] = OwnStage(self._agglomeration, (*FIRM_INPUTS, "intervals.level"))
        if self.config.evaluation:
            self._plan_evaluation(inputs, model)

    def _plan_evaluation(self, inputs: Inputs, model: Zones) -> None:
        settings, any_earlier = self.config.evaluation, bool(inputs.sources.keys() & set(EARLIER_TABLES))
        if 4 * len(model.markets) < 2 * (len(settings.terms) + 1):
            raise InputError(
                f"[evaluation] has {4 * len(model.markets)} offer rates for {len(settings.terms)} terms. Add "
                "markets, or list fewer evaluation.terms."
            )
        if "unemployment_rate" in settings.terms:
            self.notes.append(
                "Unemployment results from the offer rates, so as a term of the additive model it takes a share even "
                "where it has no effect, and biases the others."
            )
        elif settings.unemployment_feedback:
            raise InputError('evaluation.unemployment_feedback needs "unemployment_rate" among evaluation.terms.')
        reads = (*FIRM_INPUTS, *EVALUATION_INPUTS)
        self.stages["decomposition"] = OwnStage(self._decomposition, reads)
        if not model.firm_types:
            if any_earlier:
                raise InputError("The earlier tables need the table firm_types, to turn firms' moves into mu.")
            self.notes.append("Without firm_types there is no firm logit, and so no firm multiplier.")
            return
        if any_earlier:
            earlier = read_earlier(inputs, model)
            self.stages["before and after"] = OwnStage(
                lambda run: before_and_after(*self._fit(run), earlier, settings), reads
            )
        self.stages["multiplier"] = OwnStage(
            lambda run: firm_multiplier(*self._fit(run), settings.max_multiplier), reads
        )

    def _agglomeration(self, run: Resolved) -> Stage:
        settings, level = self.config.agglomeration, self.config.intervals.level
        return estimate_agglomeration(held_at_baseline(run.model), self.panel, settings, level, run.fit)

    def _fit(self, run: Resolved) -> tuple[Zones, ZonesSolution, Determinants]:
        held = held_at_baseline(run.model)
        if self.config.agglomeration:
            held = at_estimate(held, self.panel, run.tables_of("agglomeration")["agglomeration"])
        solution = solved(held)
        return held, solution, fit_determinants(held, solution, self.config.evaluation)

    def check_terms(self, model: Zones) -> None:
        """Refuse terms that do not vary, if no estimation will change them."""
        if self.config.evaluation and not (self.config.estimate or self.config.agglomeration):
            with suppress(ConvergenceError):
                held = held_at_baseline(model)
                fit_determinants(held, solved(held), self.config.evaluation)

    def _decomposition(self, run: Resolved) -> Stage:
        held, _, determinants = self._fit(run)
        stage = Stage(determinant_tables(held, determinants))
        table = stage.tables["decomposition"]
        if entangled := list(table.loc[table["concurvity"] > _ENTANGLED, "term"]):
            stage.warnings.append(
                f"The other terms explain over {_ENTANGLED:.0%} of the curves of {listing(entangled)}, so the data "
                "barely tell their shares apart."
            )
        return stage


def held_at_baseline(model: Zones) -> Zones:
    """Return a model without spells whose rates, offers, firms and effects are given at this one's solution."""
    solution = solved(model)
    held = {"offer_rate": solution.workers.offer_rate, "offer_share": solution.workers.offers, "firms": solution.firms}
    held |= {"neighbourhood_effect": solution.neighbourhood_effect, "held_earnings": None, "spells": None}
    return model.replace(offer_source="given", from_moves=False, **held)
