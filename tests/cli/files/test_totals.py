"""A row is a total only if its numbers prove it."""

import numpy as np
import pandas as pd
import pytest

from .files import SITES, M, rows, with_item

HEAD, ABC = "site,a,b,c\n", "a,b,c"


@pytest.mark.parametrize("state", ["SD", "All", "Min", "Total Petroleum"])
@pytest.mark.parametrize("place", [0, 4, 7])
def test_a_name_that_looks_like_a_summary_stays(read, state, place):
    text = HEAD + rows(before=with_item(SITES, place, state))
    assert np.array_equal(read(text, ABC), M)
    assert np.array_equal(read(text + rows([M.sum(0)], ["Total"]), ABC, totals="drop"), M)
    assert f"labelled {state!r} and is read as data" in read.notes


@pytest.mark.parametrize("category", ["std", "max", "average", "all", "total"])
@pytest.mark.parametrize("width", [1, 2, 6])
@pytest.mark.slow
def test_a_category_is_never_a_total(read, category, width):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        values = rng.normal(100, 3, (200, width)).round(1) if seed % 2 else rng.integers(1, 6, (200, width))
        frame = pd.DataFrame(values).add_prefix("x").assign(kind=rng.choice([category, "other"], 200, p=[0.6, 0.4]))
        for totals in (None, "drop"):
            assert np.array_equal(read(frame.to_csv(index=False), exclude="kind", totals=totals), values)


def test_each_statistic_is_proved_by_its_own_numbers(read):
    frame = pd.DataFrame(M, with_item(SITES, 2, "SD"), list("abc"))
    summary = frame.agg(["count", "sum", "mean", "median", "min", "max", "std"]).round(2)
    text = pd.concat([frame, summary]).to_csv(index_label="site")
    assert np.array_equal(read(text, ABC, totals="drop"), M) and "skipped 7 rows" in read.notes


def test_totals_of_rounded_terms_and_beside_rates(read):
    exact = np.random.default_rng(0).uniform(10, 900, (30, 3))
    total = np.r_[exact.sum(0)[:2], 55.5].round(1)
    text = HEAD + rows(exact.round(1), [f"s{k}" for k in range(30)]) + rows([total], ["Total"])
    assert np.array_equal(read(text, ABC, totals="drop"), exact.round(1))


def test_subtotals_of_one_row_and_a_grand_total(read):
    groups = "".join(rows(part, SITES) + rows([part.sum(0)], ["Subtotal"]) for part in (M[:4], M[4:5], M[5:]))
    assert np.array_equal(read(HEAD + groups + rows([M.sum(0)], ["Grand Total"]), ABC, totals="drop"), M)


def test_a_total_among_gaps_and_levels(read):
    frame = pd.DataFrame(M, columns=list("abc")).assign(g=list("uv") * 4)
    frame.loc[2, "b"] = np.nan
    frame.loc[8] = [*frame[list("abc")].sum(), "Total"]
    for content in (frame.to_csv(index=False), frame.to_parquet()):
        with pytest.raises(ValueError, match="labelled 'Total'"):
            read(content, categorical="g", missing="drop")
        matrix = read(content, categorical="g", missing="drop", totals="drop")
        assert matrix.column_names == (*"abc", "g_v")
        assert np.array_equal(matrix, np.delete(np.c_[M, np.arange(8) % 2], 2, 0))
