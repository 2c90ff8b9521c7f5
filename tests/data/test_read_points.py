from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qgnn.data import read_labelled_points, read_points
from tests.helpers import seeds


@given(
    st.integers(2, 9),
    st.integers(2, 5),
    seeds,
    st.sampled_from([",.", ";,", "\t.", " ."]),
    st.booleans(),
)
def test_tables_round_trip(rows, columns, seed, marks, header):
    values = np.random.default_rng(seed).normal(size=(rows, columns)) * 10.0 ** (seed % 9 - 4)
    frame = pd.DataFrame(values, columns=list("abcde")[:columns])
    frame.to_csv("points.csv", sep=marks[0], decimal=marks[1], header=header, index=False)
    np.testing.assert_array_equal(read_points("points.csv"), values)


def test_arrays_and_saved_data_frames():
    values = np.random.default_rng(0).normal(size=(5, 3))
    np.save("points.npy", values)
    np.savetxt("points.txt", values, header="x y z")
    pd.DataFrame(values).to_csv("points.csv")
    for name in ("points.npy", "points.txt", "points.csv"):
        np.testing.assert_array_equal(read_points(name), values)


def test_ids_and_classes_are_not_coordinates():
    Path("points.csv").write_text("Survey\nID,x,y,Label\n01,1,2,0\n02,3,4,1\n03,5,6,0\n")
    points = read_labelled_points("points.csv")
    assert points.x.tolist() == [[1, 2], [3, 4], [5, 6]] and points.y.tolist() == [0, 1, 0]
    assert points.node_names == ["01", "02", "03"]


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "l2"])
def test_a_missing_value_is_reported_with_its_line(cell):
    Path("points.csv").write_text(f"x,y\n1,2\n3,{cell}\n5,6\n7,8\n")
    with pytest.raises(ValueError, match="line 3"):
        read_points("points.csv")


def test_a_row_of_totals_is_not_a_point():
    rows = "name,x,y\na,1,2\nb,3,5\n"
    Path("points.csv").write_text(rows + "Total,4,7\n")
    with pytest.raises(ValueError, match="line 4: the row 'Total' sums up"):
        read_points("points.csv")
    Path("points.csv").write_text(rows + "Total,9,1\n")
    assert len(read_points("points.csv")) == 3
