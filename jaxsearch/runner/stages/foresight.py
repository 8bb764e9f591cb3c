"""Finding the faults of a config that would otherwise show only in a stage."""

from jaxsearch.errors import InputError
from jaxsearch.models.core.model import Model, evaluate_outcomes
from jaxsearch.models.core.scenarios.policy import baseline_totals
from jaxsearch.models.core.solve_cache import remembering, solved
from jaxsearch.runner.job import Job
from jaxsearch.runner.stages.fitted import Fitted
from jaxsearch.runner.stages.solving import changed_model, jacobian_levels
from jaxsearch.runner.store.dependencies import Dependencies
from jaxsearch.runner.store.reuse import Earlier


def check_stages(job: Job) -> list[str]:
    """Raise the InputError that a stage would. Return warnings of those that depend on an estimate yet to be made."""
    with remembering():
        for design_check in job.study.checks:
            design_check()
        if (model := _known_model(job)) is None:
            return []
        pending = bool(job.study.estimator and not job.config.estimate_folder)
        place = f"{job.config.path}: {'at the starting values, ' * pending}"
        try:
            _check_totals(job, model)
        except InputError as error:
            raise InputError(f"{place}{error}") from None
    faults = _inadmissible(job, model) if job.study.estimator else []
    if faults and not pending:
        raise InputError(f"{place}at the estimate, {faults[0]}")
    return [f"At the starting values, {fault} If it is so at the estimate, the run stops there." for fault in faults]


def is_foreseen(job: Job) -> bool:
    """Whether `check` refuses a job, which makes an error in one of its stages a fault of the input."""
    try:
        check_stages(job)
    except InputError:
        return True
    return False


def _known_model(job: Job) -> Model | None:
    """Return the model at the estimate that `estimate_from` names, or else as it starts."""
    if not (job.study.model and (folder := job.config.estimate_folder)):
        return job.study.model
    source = Earlier(folder, Dependencies(job))
    fit = Fitted(job, source.state, source.stages).model_fit
    return fit.model(fit.values)


def _check_totals(job: Job, model: Model) -> None:
    """Solve the baseline if a policy search or a Jacobian adds up its outcomes. A failed solve shows no fault."""
    if job.policy:
        baseline = solved(model)
        job.policy.unchanged.after(model, baseline)
        if baseline.converged:
            baseline_totals(job.config.values.optimize, job.policy, evaluate_outcomes(model, baseline), model.labels)
    for scenario in (scenario for scenario in job.scenarios({}) if scenario.jacobian):
        if solved(model).converged and solved(held := changed_model(model, scenario.edits)).converged:
            jacobian_levels(scenario, held)


def _inadmissible(job: Job, model: Model) -> list[str]:
    faults = []
    for scenario in (scenario for scenario in job.scenarios({}) if scenario.kind == "counterfactual"):
        try:
            scenario.edits.apply(model).validate()
        except InputError as error:
            faults.append(f"counterfactual {scenario.name!r} is inadmissible: {error}")
    return faults
