"""No line leaves a table in silence, and no line or column joins one."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from .files import SITES, M, rows, with_item, written

HEAD, ABC = "site,a,b,c\n", "a,b,c"
OK = ["ok"] * len(M)


def ids(value):
    return value if isinstance(value, str) and "\n" not in value else ""


@pytest.mark.parametrize("head", [HEAD, ""])
@pytest.mark.parametrize("k", [0, 4, 7])
@pytest.mark.parametrize("label", ["# 6", "#", " # of cars"])
def test_a_row_that_may_be_a_comment(read, head, k, label):
    text = head + rows(before=with_item(SITES, k, label))
    with pytest.raises(ValueError, match=f"line {k + 1 + bool(head)} starts with .*--comments.*--no-comments"):
        read(text, "1-3")
    assert np.array_equal(read(text, "1-3", comments=False), M)
    assert np.array_equal(read(text, "1-3", comments=True), np.delete(M, k, 0))


@pytest.mark.parametrize("label", ['"# 6"', "#ff0000", "#N/A", "#6"])
def test_rows_that_start_with_a_hash(read, label):
    assert np.array_equal(read(HEAD + rows(before=with_item(SITES, 3, label)), ABC), M)
    assert "line 5 starts with # and is read as a row" in read.notes


@pytest.mark.parametrize(
    "comment", ["# by hand", "# 4,5,6", "#note", "######", '# a,"5 inch', "# see 1,2,and so on", "#N/A is missing", "#"]
)
def test_comments_are_skipped_and_counted(read, comment):
    text = f"{comment}\na,b,c\n{rows(M[:3])}{comment}\n{rows(M[3:])}{comment}\n"
    assert np.array_equal(read(text), M) and "skipped 3 lines of comment (first: line 1," in read.notes


def test_commented_out_rows_and_savetxt(read):
    text = pd.DataFrame(M).add_prefix("x").to_csv().replace("\n3,", "\n# 3,")
    assert np.array_equal(read(text), np.delete(M, 3, 0)) and "skipped 1 line of comment (line 5," in read.notes
    assert read(written(lambda f: np.savetxt(f, M, header="a b c"))).column_names == tuple("abc") and not read.notes
    assert np.array_equal(read(HEAD + "# a remark,,,\n" + rows(before=SITES), ABC), M)


def test_lines_without_values_and_above_the_data_are_counted(read):
    assert np.array_equal(read("Survey\na,b,c\ncm,kg,m2\n" + rows(M[:3]) + ",,\n\n" + rows(M[3:])), M)
    assert "2 lines above the data (first: line 1, 'Survey')" in read.notes
    assert "1 line without values (line 7" in read.notes
    assert np.array_equal(read("x\n5\n\n7\n"), [[5], [7]]) and "1 line without values (line 3" in read.notes


@pytest.mark.parametrize("k", [0, 4])
@pytest.mark.parametrize("head", [True, False])
@pytest.mark.parametrize(
    "cell", ["#N/A", "#DIV/0!", "#WERT!", "#NAME?", "####", "<0.1", "< LOD", "n.d.", "NA", "$5", "1.5 kg"]
)
def test_a_row_with_no_number_in_it_is_an_error(read, cell, head, k):
    for label in ("", "S1,"):
        lines = rows(before=SITES if label else None).splitlines(keepends=True)
        text = (HEAD if label else "a,b,c\n") * head + "".join(with_item(lines, k, f"{label}{cell},{cell},{cell}\n"))
        with pytest.raises(ValueError, match=f"line {k + 1 + head}, column {1 + bool(label)}"):
            read(text, "1-3" if label else None)


@pytest.mark.parametrize("names", ["<18,18-65,>65", "25%,50%,75%", "<DATE>,<OPEN>,<LOW>", "x,error,NA"])
def test_names_that_look_like_values(read, names):
    matrix = read(f"{names}\n{rows()}")
    assert np.array_equal(matrix, M) and ",".join(matrix.column_names) == names


@pytest.mark.parametrize("k", [0, 3])
@pytest.mark.parametrize(("opening", "closing"), [('"5 inch', "ok"), ('"5 inch', '"7 inch'), ('"5', '7"'), ('"', '"')])
@pytest.mark.parametrize("side", ["before", "after"])
def test_a_quote_that_swallows_rows(read, side, opening, closing, k):
    head = HEAD if side == "before" else "a,b,c,note\n"
    text = head + rows(**{side: with_item(with_item(OK, k, opening), k + 1, closing)})
    with pytest.raises(ValueError, match=f"line {k + 2} opens a quote.*--no-quotes"):
        read(text, ABC)
    assert np.array_equal(read(text, ABC, quotes=False), M)


def test_cells_over_several_lines(read):
    notes = with_item(OK, 2, '"one,\n\n# two"')
    assert np.array_equal(read("a,b,c,note\n" + rows(after=notes), ABC), M)
    assert np.array_equal(read('"the\nsite",a,b,c\n' + rows(before=notes), ABC), M)
    assert np.array_equal(read("a,b,c,note\n" + rows(after=with_item(OK, 7, '"5 inch')), ABC), M)
    assert np.array_equal(read("a,b,c,note\n" + rows(after=with_item(OK, 2, '"was\n1,2,3,x"')), ABC, quotes=True), M)


@pytest.mark.parametrize(
    "head",
    ["site,2019,2020,2021", ",2020,2010,1990", "site,202401,202402,202403", "2019,2020,2021", "sample,400,410,420"],
)
def test_numbers_as_names(read, head):
    labelled = head.count(",") == 3
    text, columns = f"{head}\n{rows(before=SITES if labelled else None)}", "1-3" if head[0] == "s" else "0-2"
    with pytest.raises(ValueError, match="line 1, column . onwards .* --header or --no-header"):
        read(text, columns)
    assert np.array_equal(read(text, columns, header=True), M)


def test_years_below_other_names_and_years_as_data(read):
    with pytest.raises(ValueError, match="line 2.* years .*--skip 1"):
        read("site,x,y,z\nsite,2019,2020,2021\n" + rows(before=SITES), "1-3")
    assert np.array_equal(read(rows(M + 1900)), M + 1900) and not read.notes
    assert np.array_equal(read(rows(before=SITES), "1-3"), M) and "line 1 is read as data" in read.notes


@pytest.mark.parametrize("label", ["Total", "GRAND TOTAL", "Sum:", "East Total", "Summe", "合计", "All", "Mean"])
@pytest.mark.parametrize("first", [False, True])
def test_totals(read, label, first):
    total = rows([M.mean(0).round(1) if label == "Mean" else M.sum(0)], [label])
    text = HEAD + total * first + rows(before=SITES) + total * (not first)
    with pytest.raises(ValueError, match=f"line {2 if first else 10} is labelled '{label}'.*--totals drop"):
        read(text, ABC)
    assert np.array_equal(read(text, ABC, totals="drop"), M) and "skipped 1 row of totals" in read.notes
    assert read(text, ABC, totals="keep").shape == (9, 3)


def test_other_totals(read):
    groups = "".join(rows(part, SITES) + rows([part.sum(0)], ["Subtotal"]) for part in (M[:4], M[4:]))
    with pytest.raises(ValueError, match="line 6 is labelled"):
        read(HEAD + groups, ABC)
    assert np.array_equal(read(HEAD + groups, ABC, totals="drop"), M)
    with pytest.raises(ValueError, match="last row holds the sums"):
        read(HEAD + rows(before=SITES) + rows([M.sum(0)], ["Jumla"]), ABC)
    assert read(rows() + rows([M.sum(0)])).shape == (9, 3) and "last row holds the sums" in read.notes
    assert np.array_equal(read(HEAD + rows(before=with_item(SITES, 5, "Total")), ABC), M)  # the company
    assert "line 7 is labelled 'Total' and is read as data" in read.notes
    frame = pd.DataFrame(M, columns=list("abc"))
    frame.loc["Total"] = frame.sum()
    assert np.array_equal(read(frame.to_csv(), totals="drop"), M)
    with pytest.raises(ValueError, match="row 8 is labelled 'Total'"):
        read(frame.rename(index=str).to_parquet())


@pytest.mark.parametrize("name", ["__index_level_0__", "__null_dask_index__", "Unnamed: 0"])
def test_an_index_in_parquet_without_metadata(read, name):
    content = written(
        lambda f: pq.write_table(pa.table({name: np.arange(8) * 3, **dict(zip("abc", M.T, strict=True))}), f)
    )
    assert np.array_equal(read(content), M) and f"{name!r} is an index" in read.notes
    assert np.array_equal(read(content, "1-3"), M)


def test_row_numbers_in_parquet(read):
    assert read(pd.DataFrame(M, columns=list("abc")).reset_index().to_parquet()).shape == (8, 4)
    assert "column 'index' counts the rows" in read.notes


@pytest.mark.parametrize("top", ["", "% from a paper\n", "%two more words\n", "% a comment of many words\n"])
def test_matrix_market_without_its_banner(read, top):
    text = top + "3 2 3\n1 1 1.5\n2 2 2\n3 1 3\n"
    with pytest.raises(ValueError, match="lost its banner.*--columns 0-2"):
        read(text)
    assert read(text, "0-2").shape == (4, 3)
