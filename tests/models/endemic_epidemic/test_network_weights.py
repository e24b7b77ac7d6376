"""Accepted formats of `weights`, and their interpretation."""

import io

import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_reference import (
    DATA_OPTIONS,
    EDGES,
    HHH4_OPTIONS,
    UNITS,
    build_adjacency,
    compute_path_lengths,
    compute_power_law_weights,
    normalize_rows,
    simulate_weekly_table,
)
from numpy.testing import assert_allclose
from scipy import sparse

import countmodels as cm
import countmodels.formula.api as cmf
from helpers import raises_input_error

REVERSED_ADJACENCY = build_adjacency().iloc[::-1, ::-1]
NEIGHBOURS = {unit: list(row.index[row > 0]) for unit, row in REVERSED_ADJACENCY.iterrows()}


def compute_model_weights(weights, data=None, decay=1.5, **options):
    options = DATA_OPTIONS | HHH4_OPTIONS | {"weights": weights} | options
    model = cmf.endemic_epidemic(
        "cases ~ 1", simulate_weekly_table(5) if data is None else data, **options
    )
    return model.filter([decay if k == "decay" else 0.1 for k in model.param_names]).weights


def build_row_standardized_weights():
    weights = libpysal.weights.W(NEIGHBOURS, silence_warnings=True)
    weights.transform = "r"
    return weights


WEIGHT_FORMATS = {
    "frame": lambda: REVERSED_ADJACENCY,
    "frame with other column order": lambda: build_adjacency()[UNITS[::-1]],
    "booleans with a diagonal": lambda: (REVERSED_ADJACENCY + np.eye(6)) > 0,
    "labels in a column": lambda: pd.read_csv(io.StringIO(REVERSED_ADJACENCY.to_csv())),
    "labels in the last column": lambda: REVERSED_ADJACENCY.assign(name=UNITS[::-1]).reset_index(
        drop=True
    ),
    "from a spreadsheet": lambda: pd.read_csv(
        io.StringIO(REVERSED_ADJACENCY.to_csv(index_label="id").replace("\n", ",\n") + ",,,,,,,\n")
    ),
    "labels in the header alone": lambda: REVERSED_ADJACENCY.reset_index(drop=True),
    "array": lambda: build_adjacency().to_numpy(),
    "nested lists": lambda: build_adjacency().to_numpy().tolist(),
    "sparse array": lambda: sparse.csr_array(build_adjacency()),
    "sparse matrix with labels": lambda: (sparse.coo_matrix(REVERSED_ADJACENCY), UNITS[::-1]),
    "pairs": lambda: EDGES,
    "set of pairs": lambda: set(EDGES),
    "pairs both ways": lambda: [*EDGES, *(pair[::-1] for pair in EDGES[1:]), ("a", "a")],
    "table": lambda: pd.DataFrame([*EDGES, ("f", None)], columns=["unit", "neighbour"]),
    "weighted table": lambda: pd.DataFrame(EDGES).assign(weight=3.0),
    "polars": lambda: pl.DataFrame(EDGES, ["from", "to"], orient="row"),
    "series": lambda: REVERSED_ADJACENCY.stack(),
    "mapping": lambda: NEIGHBOURS,
    "by mode": lambda: {"unit": EDGES},
    "networkx": lambda: nx.from_pandas_adjacency(REVERSED_ADJACENCY),
    "libpysal weights": build_row_standardized_weights,
    "libpysal graph": lambda: libpysal.graph.Graph.from_dicts(NEIGHBOURS),
    "xarray": lambda: REVERSED_ADJACENCY.rename_axis(index="a", columns="b").stack().to_xarray(),
}


@pytest.mark.parametrize("form", WEIGHT_FORMATS.values(), ids=WEIGHT_FORMATS)
def test_weights_are_equal_in_every_format(form):
    actual = compute_model_weights(form())
    assert list(actual) == list(actual.index) == UNITS
    assert_allclose(actual, compute_power_law_weights(build_adjacency(), 1.5), atol=1e-15)
    assert_allclose(
        compute_model_weights(form(), decay=1, normalize=True).sum(axis=1), [1] * 5 + [0]
    )


@pytest.mark.slow
@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([0, 0, 0, 0.5, 3.5]), min_size=36, max_size=36), st.permutations(UNITS)
)
def test_directed_weights_run_from_rows_to_columns(values, order):
    matrix = pd.DataFrame(np.reshape(values, (6, 6)) * (1 - np.eye(6)), UNITS, UNITS)
    matrix.loc["a", "b"] = 1.5
    matrix.loc["b", "a"] = 2.5
    permuted = matrix.loc[order, order]
    path_lengths = compute_path_lengths(matrix)
    average = matrix[matrix > 0].mean(axis=1).fillna(0).to_numpy()[:, None]
    expected = normalize_rows(
        np.where(path_lengths == 1, matrix, average * np.maximum(path_lengths, 1) ** -1.5)
    )
    table = permuted.stack()[lambda k: k > 0].reset_index()
    for form in (permuted, nx.from_pandas_adjacency(permuted, nx.DiGraph), table):
        assert_allclose(compute_model_weights(form), expected, atol=1e-14)
    model = cmf.endemic_epidemic(
        "cases ~ 1",
        simulate_weekly_table(5),
        **DATA_OPTIONS,
        **HHH4_OPTIONS,
        weights=permuted,
        decay="first_order",
        normalize=False,
    )
    assert_allclose(model.filter([0, 0, 0, 1]).weights, matrix)


def test_ids_match_without_leading_zeros():
    ids = {unit: f"0{k + 340}" for k, unit in enumerate(UNITS)}
    data = simulate_weekly_table(5).replace({"unit": ids})
    matrix = REVERSED_ADJACENCY.rename(index=ids, columns=ids)
    pairs = pd.DataFrame(EDGES).replace(ids).astype(int)
    for form in (pd.read_csv(io.StringIO(matrix.to_csv()), index_col=0), pairs):
        for table in (data, data.astype({"unit": int})):
            assert_allclose(
                compute_model_weights(form, table),
                compute_power_law_weights(build_adjacency(), 1.5),
                atol=1e-15,
            )


def test_complete_graph_has_no_decay_parameter():
    model = cmf.endemic_epidemic(
        "cases ~ 1", simulate_weekly_table(), **DATA_OPTIONS, weights=np.ones((6, 6))
    )
    assert "decay" not in model.param_names
    assert_allclose(model.fit().weights, (1 - np.eye(6)) / 5)


def build_age_table():
    return pd.concat([simulate_weekly_table(5).assign(age=age) for age in ("old", "young")])


@pytest.mark.parametrize("decay", ["power_law", "first_order"])
def test_second_mode_uses_complete_graph_or_contact_matrix(decay):
    contacts = pd.DataFrame([[5.0, 1], [2, 3]], ["young", "old"], ["young", "old"])
    path_lengths = np.kron(compute_path_lengths(build_adjacency()), np.ones((2, 2)))
    same_age = np.tile(np.eye(2), (6, 6))

    def get_weights(weights, modes=("unit", "age")):
        options = (
            DATA_OPTIONS | HHH4_OPTIONS | {"modes": list(modes), "weights": weights, "decay": decay}
        )
        model = cmf.endemic_epidemic("cases ~ 1", build_age_table(), **options)
        return model.filter([1.5 if k == "decay" else 0.1 for k in model.param_names]).weights

    def apply_decay(order, max_order):
        return np.maximum(order, 1) ** -1.5 if decay == "power_law" else 1.0 * (order <= max_order)

    expected_default = normalize_rows(apply_decay(path_lengths + 1 - same_age, 1))
    assert_allclose(get_weights(EDGES), expected_default, atol=1e-15)
    series_adjacency = pd.DataFrame(
        path_lengths + 1 - same_age == 1, *[get_weights(EDGES).index] * 2
    )
    assert_allclose(get_weights(series_adjacency.iloc[::-1, ::-1]), expected_default, atol=1e-15)
    expected_with_contacts = normalize_rows(
        apply_decay(path_lengths + 1, 2) * np.tile([[3, 2], [1, 5]], (6, 6))
    )
    assert_allclose(
        get_weights({"age": contacts, "unit": EDGES}), expected_with_contacts, atol=1e-15
    )
    swapped_modes = get_weights(
        {"unit": build_adjacency() + np.eye(6), "age": contacts}, ("age", "unit")
    )
    assert_allclose(
        swapped_modes.swaplevel().sort_index().T.swaplevel().sort_index().T,
        expected_with_contacts,
        atol=1e-15,
    )


def test_ambiguous_weights_warn_or_raise():
    with pytest.warns(cm.SpecificationWarning, match="not the order of the data"):
        compute_model_weights(sparse.csr_array(REVERSED_ADJACENCY), simulate_weekly_table(5)[::-1])
    with pytest.raises(cm.InputError, match="looks like a distance"):
        compute_model_weights(pd.DataFrame(EDGES).assign(distance=[1.5, 2, 3, 4, 5]))
    with pytest.warns(cm.SpecificationWarning, match="neighbourhood orders"):
        compute_model_weights(np.nan_to_num(compute_path_lengths(build_adjacency()), posinf=0))


@pytest.mark.parametrize(
    ("weights", "fragments"),
    [
        ([*EDGES, ("a", "B")], ["'B', unknown in 'unit'"]),
        (nx.Graph(EDGES), ["'f' of 'unit' is missing"]),
        (build_adjacency().iloc[:5, :5], ["'f' of 'unit' is missing"]),
        (build_adjacency().iloc[:5], ["differ in 'f'"]),
        (build_adjacency().rename(index={"f": "a"}, columns={"f": "a"}), ["repeated"]),
        (build_adjacency().reset_index(drop=True).set_axis(range(6), axis=1), ["unknown"]),
        (-build_adjacency(), ["from 'a' to 'b' is -1", "non-negative"]),
        (build_adjacency().replace(0, np.nan), ["is nan"]),
        ([("a", "b", 1), ("a", "b", 2)], ["'a', 'b' twice"]),
        ([("a", "b", "near")], ["is not numeric"]),
        (np.ones((5, 5)), ["5 rows", "has 6"]),
        (np.ones((6, 5)), ["square"]),
        ((np.ones((6, 6)), UNITS[:5]), ["5 labels"]),
        (np.eye(6), ["at least two series"]),
        ({"unit": EDGES, "age": EDGES}, ["no mode 'age'"]),
        ({"a": 1}, ["each unit to its neighbours"]),
        ("borders.csv", ["cannot be a str"]),
        ([], ["nonempty sequence"]),
    ],
)
def test_invalid_weights_raise(weights, fragments):
    with raises_input_error(*fragments):
        compute_model_weights(weights)


def test_weights_matching_two_modes_require_mode_name():
    with pytest.raises(cm.InputError, match="Name the mode"):
        cm.EndemicEpidemic(np.ones((9, 4, 4)), weights=1 - np.eye(4))
