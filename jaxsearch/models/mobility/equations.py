"""The model's equations. Numbers in brackets are those of Schmutz and Sidibé (2017).

City j is the origin and k the destination. U_j is the value of unemployment and V_j(w) that of a job at the wage w.
Offers reach the unemployed at the rates au_jk and the employed at ae_jk, and a move costs c_jk. S_k(v) is the share
of k's offers that are worth more than v, and its integral from v upward, Psi_k(v), is the expected gain from one.

    r U_j                = b_j + gamma_j + sum_k au_jk Psi_k(U_j + c_jk)                           (1)
    (r + delta_j) V_j(w) = w + gamma_j + delta_j U_j + sum_k ae_jk Psi_k(V_j(w) + c_jk)            (2)

Each sum is the option value of search. Given those, both equations are explicit in the benefit, the amenity and the
wage, and they are written that way here. `solve/` finds the option values that agree with them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsearch.models.mobility.parameters import ByCity, ByPair, Parameters
from jaxsearch.numerics.linear.markov import long_run_distribution

ByValue = Float[Array, "city value"]
"""A function of the value of a job, for each city."""
Inbound = Float[Array, "destination origin"]


def acceptance_threshold(unemployment_value: ByCity, moving_cost: ByPair) -> Inbound:
    """Return U_j + c_jk, the least that a job in k must be worth to draw a worker at the foot of j's ladder."""
    return unemployment_value[None, :] + moving_cost.T


def gain_below_minimum_wage(value: Array, minimum_value: Array, gain_at_minimum: Array, legal_share: Array) -> Array:
    """Return Psi_k(v) for a worker who prefers even a minimum-wage job, and so accepts every offer that is not void."""
    return gain_at_minimum + legal_share * (minimum_value - value)


def option_value(arrival_rate: ByPair, gain: Inbound) -> ByCity:
    """Return the yearly gain from search: the offers of each city, times the expected gain from one (1, 2)."""
    return jnp.sum(arrival_rate.T * gain, axis=0)


def implied_benefit(model: Parameters, unemployment_value: ByCity, amenity: ByCity, option: ByCity) -> ByCity:
    """Return the benefit that gives unemployment its value, given the option value of search off the job (1)."""
    return model.discount_rate * unemployment_value - amenity - option


def implied_amenity(model: Parameters, unemployment_value: ByCity, reservation_wage: ByCity, option: ByCity) -> ByCity:
    """Return the amenity at which a job at the reservation wage, with its option value, is worth unemployment (2)."""
    return model.discount_rate * unemployment_value - reservation_wage - option


def wage(model: Parameters, reservation_wage: ByCity, surplus: ByValue, option_lost: ByValue | float) -> ByValue:
    """Return the wage of a job that is worth `surplus` more than unemployment (2, less itself at the reservation wage).

    A better job leaves fewer offers worth taking, so its wage also makes up for the option value that is lost.
    """
    return reservation_wage[:, None] + (model.discount_rate + model.separation_rate)[:, None] * surplus + option_lost


def unemployment_rate(model: Parameters, ue_rate: ByPair, growth: ByCity | float = 0.0) -> ByCity:
    """Return the rate at which layoffs balance the exits from unemployment, to jobs at home and elsewhere (8).

    `growth` is the net migration rate of a city whose size is held. It dilutes every stock as an exit does.
    """
    return model.separation_rate / (model.separation_rate + growth + ue_rate.sum(axis=1))


def migration_rate(unemployment: ByCity, ue_rate: ByPair, ee_rate: ByPair) -> ByPair:
    """Return the rate at which a resident of j, unemployed or not, takes a job in k."""
    return unemployment[:, None] * ue_rate + (1 - unemployment[:, None]) * ee_rate


def population_shares(model: Parameters, migration: ByPair) -> ByCity:
    """Return the sizes at which as many workers enter each city as leave it (10)."""
    return long_run_distribution(migration, model.population)


def net_migration_rate(population: ByCity, migration: ByPair) -> ByCity:
    """Return arrivals less departures over each city's size, which is 0 at the sizes that solve (10)."""
    return population @ migration / population - migration.sum(axis=1)


def job_exit_rate(model: Parameters, better_at_home: ByValue, quits_to_other_cities: ByValue) -> ByValue:
    """Return the rate at which a job ends, by a layoff or a better offer, given S_j(v) (the left side of 31)."""
    return model.separation_rate[:, None] + model.offer_rate_employed[:, None] * better_at_home + quits_to_other_cities


def job_density(offer_density: ByValue, willing_contacts: ByValue, exit_rate: ByValue) -> ByValue:
    """Return the density of the employed over job values at which hires replace the jobs that end (31).

    `willing_contacts` is the flow of a city's offers that reach workers anywhere who would accept a job of that value.
    """
    return offer_density / exit_rate * willing_contacts
