"""What every source of the regions model writes in its config."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxsearch.prepare.prepared import config_text

# With more locations than this, a table by pair has over 40,000 rows, and a run writes several.
_MOST_WITH_PAIRS = 200
COMMUTING_CUT = {"name": "commuting_cut", "changes": [{"param": "commuting_cost", "scale": 0.95}]}


def regions_config(
    title: str, notes: Sequence[str], tables: Mapping[str, pd.DataFrame], sections: Mapping[str, Any]
) -> str:
    """Write a config on the model's three tables, with the defaults of `[params]`."""
    params = {"baseline_flows": "observed", "pair_tables": len(tables["locations"]) <= _MOST_WITH_PAIRS}
    return config_text("regions", title, notes, ("locations", "flows", "distances"), {"params": params, **sections})
