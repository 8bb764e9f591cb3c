"""The band of blocks along state borders."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxsearch.data.geography import EARTH_RADIUS_KM
from jaxsearch.errors import InputError
from jaxsearch.prepare.lodes.od import area_of

WORKPLACE_INSIDE, RESIDENCE_INSIDE, PAIR_INSIDE = 1, 2, 4


class Band:
    """Classifies commutes by whether their ends lie within `km` of a state border.

    Crosswalks hold points and no boundaries, so the distance to a border is that to the nearest block across it.
    """

    def __init__(self, blocks: pd.DataFrame, km: float) -> None:
        self._index = pd.Index(blocks["block"])
        self.states, self._state = np.unique(area_of(blocks["block"].to_numpy(), "state"), return_inverse=True)
        if len(self.states) < 2:
            raise InputError("--band-km needs the crosswalks of the states on both sides of a border in --geography.")
        north, east = np.radians(blocks[["latitude", "longitude"]].to_numpy().T)
        points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
        chord = 2 * np.sin(km / EARTH_RADIUS_KM / 2)
        self._near = np.zeros(len(blocks), dtype=np.int64)  # One bit for each state within reach.
        for state in range(len(self.states)):
            own = points[self._state == state]
            boxed = ((points >= own.min(axis=0) - chord) & (points <= own.max(axis=0) + chord)).all(axis=1)
            others = np.flatnonzero(boxed & (self._state != state))
            distance, _ = KDTree(own).query(points[others], distance_upper_bound=chord)
            self._near[others[np.isfinite(distance)]] |= 1 << state

    def __call__(self, work: NDArray[np.int64], home: NDArray[np.int64]) -> NDArray:
        """Return the sum of the flags that hold. Across states, a pair is inside if both ends are near their border."""
        (work_near, work_state), (home_near, home_state) = self._look_up(work), self._look_up(home)
        facing = (work_near >> home_state) & (home_near >> work_state) & 1 == 1
        pair = np.where(work_state == home_state, (work_near > 0) & (home_near > 0), facing)
        return WORKPLACE_INSIDE * (work_near > 0) + RESIDENCE_INSIDE * (home_near > 0) + PAIR_INSIDE * pair

    def _look_up(self, blocks: NDArray[np.int64]) -> tuple[NDArray, NDArray]:
        rows = self._index.get_indexer(blocks)
        if (unknown := (rows < 0) & np.isin(area_of(blocks, "state"), self.states)).any():
            raise InputError(
                f"Block {blocks[unknown][0]:015} is not in its state's crosswalk. LODES 7 has 2010 blocks and LODES 8 "
                "has 2020 blocks: take the flows and the crosswalks from one version."
            )
        return np.where(rows < 0, 0, self._near[rows]), self._state[rows]
