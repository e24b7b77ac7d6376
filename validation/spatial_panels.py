"""Four real panels with adjacency graphs, and their common model specification."""

import itertools
import json
from typing import NamedTuple

import pandas as pd

import countmodels.formula.api as cmf
from study import build_paper_model, get_reference_path, read_reference


class SpatialPanel(NamedTuple):
    """A long table `data` with population fractions, and `training` training periods."""

    data: pd.DataFrame
    modes: list
    borders: pd.DataFrame
    period: int
    training: int

    @property
    def reading(self):
        return {"time": "time", "modes": self.modes, "exposure": "share", "consecutive": True}

    def head(self, periods=None):
        times = self.data["time"].unique()[: periods or self.training]
        return self.data[self.data["time"].isin(times)]

    def model(self, data=None, **options):
        """Build a model with one harmonic per component and population-scaled neighbor effects."""
        fourier_term = f"fourier({self.period}, 1)"
        component_formulas = {
            "own": f"~ {fourier_term}",
            "neighbors": f"~ {fourier_term} + np.log(share)",
        }
        options = self.reading | component_formulas | {"weights": self.borders} | options
        data = self.data if data is None else data
        return build_paper_model(cmf.endemic_epidemic, f"count ~ {fourier_term}", data, **options)

    def adjacency(self):
        """Return the adjacency matrix, which links series within a district and matching series of
        bordering districts.
        """
        series_keys = (
            self.data[self.modes].drop_duplicates().sort_values(self.modes).to_numpy().tolist()
        )
        edges = {frozenset(pair) for pair in self.borders.to_numpy().tolist()}
        is_adjacent = [
            a != b and (a[0] == b[0] or (a[1:] == b[1:] and frozenset((a[0], b[0])) in edges))
            for a, b in itertools.product(series_keys, series_keys)
        ]
        return pd.Series(is_adjacent).to_numpy(float).reshape(len(series_keys), -1)


def read_network_reference():
    return json.loads(get_reference_path("reference/network.json").read_text())


def _load_spatial_panel(name, mode, period, training):
    units = read_reference(f"data/{name}_units.csv").rename(
        columns={"population_fraction": "share"}
    )
    data = read_reference(f"data/{name}.csv").merge(units, on=mode)
    return SpatialPanel(
        data, [mode], read_reference(f"data/{name}_neighbours.csv"), period, training
    )


def load_norovirus():
    berlin = read_network_reference()["berlin"]
    modes = ["district", "age_group"]
    population = pd.DataFrame(berlin["population"], berlin["age_groups"]).unstack()
    population_fraction = (
        (population / population.sum()).rename("share").rename_axis(modes).reset_index()
    )
    data = read_reference("data/berlin_norovirus.csv").merge(population_fraction, on=modes)
    return SpatialPanel(data, modes, pd.DataFrame(berlin["edges"]), 52, 208)


SPATIAL_PANELS = {
    "measles": lambda: _load_spatial_panel("measles_weser_ems", "district", 52, 65),
    "influenza": lambda: _load_spatial_panel("influenza_bybw", "district", 52, 312),
    "chicago": lambda: _load_spatial_panel("chicago_burglary", "block_group", 12, 60),
    "norovirus": load_norovirus,
}
