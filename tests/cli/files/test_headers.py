"""Titles, and headers that hold numbers."""

import numpy as np
import pandas as pd
import pytest

from .files import SITES, M, rows

V = M / 7
YEARS = np.c_[np.arange(1981, 1989), M[:, :2]]


@pytest.mark.parametrize("title", ["Rainfall, north", "Rainfall,north", "# Rainfall, north", "# rain,north"])
def test_a_title_does_not_cost_the_first_column(read, title):
    matrix = read(f"{title}\nyear,a,b\n{rows(YEARS)}")
    assert np.array_equal(matrix, YEARS) and matrix.column_names == ("year", "a", "b")


def test_nor_does_it_without_a_header(read):
    assert np.array_equal(read("Rainfall, north\n" + rows(YEARS)), YEARS)
    assert np.array_equal(read("# Rainfall north\n" + rows(YEARS, sep=" ")), YEARS)
    with pytest.raises(ValueError, match="could be a title.*--skip 1"):
        read("Rainfall north\n" + rows(YEARS, sep=" "))
    assert np.array_equal(read("a b\n" + rows(YEARS, sep=" "), header=True), YEARS[:, 1:])


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("names", [None, ["kind", "depth"]])
@pytest.mark.parametrize("levels", [(10, 20, 10), (0.1, 0.5, 0.9), (1, 2, 3)])
def test_the_second_line_of_a_pandas_header(read, levels, names, index):
    frame = pd.DataFrame(V, columns=pd.MultiIndex.from_arrays([list("ttp"), levels], names=names))
    with pytest.raises(ValueError, match="line 2.* header or data; pass --header with --skip 1"):
        read(frame.to_csv(index=index))
    assert np.array_equal(read(frame.to_csv(index=False), header=True, skip=1), V)


def test_repeated_names_above_plain_data(read):
    assert np.array_equal(read("t,t,p\n" + rows()), M) and "line 2 is read as data" in read.notes


@pytest.mark.parametrize("head", ["site,10,20,30", "site,5,10,25", "site,0.5,1.0,1.5"])
def test_numbers_above_named_sites(read, head):
    names = ["Oslo", "San Jose", "Lyon-2", "Kyiv", "Le Mans", "Bern", "Rome", "Graz"]
    with pytest.raises(ValueError, match="--header or --no-header"):
        read(f"{head}\n{rows(V, names)}", "1-3")
    assert read(f"{head}\n{rows(V, SITES)}", "1-3", header=True).shape == V.shape
