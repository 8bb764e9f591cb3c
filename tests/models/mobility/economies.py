"""Random systems of cities. They all have five, as two reference cases do, so that few programs are compiled."""

import jax.numpy as jnp
import numpy as np

from jaxsearch import Mobility
from jaxsearch.models.mobility.spline_offers import SplineMobility

CITIES = ("Paris", "Lyon", "Marseille", "Toulouse", "Lille")


def random_parameters(seed, count=5):
    generator = np.random.default_rng(seed)

    def by_pair(low, high, home):
        return np.where(np.eye(count, dtype=bool), home, generator.uniform(low, high, (count, count)))

    return {
        "discount_rate": 0.02,
        "wage_floor": 6000.0,
        "wage_ceiling": 96000.0,
        "offer_rate_unemployed": generator.uniform(0.5, 1.5, count),
        "offer_rate_employed": generator.uniform(0.02, 0.2, count),
        "separation_rate": generator.uniform(0.08, 0.18, count),
        "offer_alpha": generator.uniform(1.8, 2.8, count),
        "offer_beta": generator.uniform(7, 9, count),
        "minimum_wage": generator.uniform(9500, 12000, count),
        "reservation_wage": generator.uniform(8000, 13000, count),
        "search_efficiency_unemployed": by_pair(0.1 / count, 0.5 / count, 1.0),
        "search_efficiency_employed": by_pair(0.2 / count, 1 / count, 1.0),
        "moving_cost": by_pair(12000, 18000, 0.0),
    }


def economy(seed=0, **changes):
    return Mobility(CITIES, **{"amenities": "equalized"} | random_parameters(seed) | changes)


def given_benefits(seed=0, shift=0.0, **changes):
    """Return `economy(seed)` closed by its implied benefits and amenities, the latter moved by `shift`."""
    solution = economy(seed).solve()
    closure = {"reservation_wage": None, "benefit": solution.benefit, "amenity": solution.amenity + shift}
    return economy(seed, **{"amenities": "given"} | closure | changes)


def spline_economy(seed=0, money=1.0, **changes):
    """Return `economy(seed)` with spline offers, of which Lille's has fewer knots, and with sizes that are held."""
    generator, parameters = np.random.default_rng([seed, 1]), random_parameters(seed) | changes
    for name in ("wage_floor", "wage_ceiling", "minimum_wage", "reservation_wage", "moving_cost"):
        parameters[name] = money * parameters[name]
    model = economy(**parameters)
    knots = np.asarray(model.minimum_wage)[:, None] * np.array([1.0, 1.4, 1.9, 2.6, 3.6])
    knots[-1, -1] = knots[-1, -2]
    hazard = np.array([0.8, 1.6, 2.5, 3.5]) * generator.uniform(0.8, 1.2, (5, 4))
    sizes = jnp.array([0.4, 0.25, 0.15, 0.1, 0.1])
    return SplineMobility(model, knots, hazard).replace(population=sizes, population_observed=True)
