"""The regress command on panels, and the levels that it finds in a file."""

import json
import unicodedata

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpusketch as gs
from gpusketch._cli import main
from tests.models.test_absorb import panel

TABLE = panel()


@pytest.fixture
def run(tmp_path, capsys):
    def call(table, flags, ending="csv"):
        path = tmp_path / f"table.{ending}"
        getattr(table, f"to_{ending}")(path, index=False)
        status = main(["regress", str(path), "--json", *flags.split()])
        printed = capsys.readouterr()
        return (json.loads(printed.out) if not status else None), printed.err

    return call


def column(result, name):
    return [row[name] for row in result["summary"]]


def test_absorb_two_way_clusters_and_an_offset(run):
    flags = "--y poisson --family poisson --columns x --absorb firm,year --cluster firm,year --offset w"
    result, notes = run(TABLE, flags)
    options = {"absorb": ["firm", "year"], "cluster": TABLE[["firm", "year"]], "offset": TABLE.w}
    fit = gs.regress(TABLE[["x", "firm", "year"]], TABLE.poisson, family="poisson", **options)
    assert column(result, "name") == ["x"] and (result["n"], result["n_clusters"]) == (fit.n, 12)
    assert_allclose(column(result, "std_error"), fit.standard_errors.value)
    assert f"left out {len(TABLE) - fit.n} rows" in notes


def test_a_cluster_column_may_have_a_comma_in_its_name(run):
    assert (
        run(TABLE.rename(columns={"year": "year,all"}), "--y gaussian --columns x --cluster year,all")[0]["n_clusters"]
        == 12
    )


def test_the_base_level_is_named_and_kept_without_an_intercept(run):
    flags = "--y gaussian --columns x --categorical arm"
    with_one, without = run(TABLE, flags)[0], run(TABLE, flags + " --no-intercept")[0]
    assert (with_one["base_levels"], without["base_levels"]) == ({"arm": "a"}, {})
    assert column(without, "name") == ["x", "arm_a", "arm_b", "arm_c"]
    assert column(without, "estimate")[0] == pytest.approx(column(with_one, "estimate")[1])


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("labels", "levels", "note"),
    [
        (["1.1", "1.10", "1.2"], ["1.1", "1.10", "1.2"], "'1.1' and '1.10' as two levels"),
        (["North", "north", "South"], ["North", "South", "north"], "as two levels"),
        (["Zürich", unicodedata.normalize("NFD", "Zürich"), "Bern"], ["Bern", "Zürich"], "two Unicode forms"),
        (["10", "9", "."], ["9", "10"], "dropped 300"),
        (["10", "9", ".a"], ["9", "10"], "dropped 300"),
        (["b", "a", "#REF!"], ["a", "b"], "dropped 300"),
    ],
)
def test_levels(run, ending, labels, levels, note):
    table = TABLE.assign(arm=np.resize(labels, len(TABLE)))
    result, notes = run(table, "--y gaussian --columns x --categorical arm --missing drop --no-intercept", ending)
    assert column(result, "name")[1:] == [f"arm_{level}" for level in levels] and note in notes


def test_a_mark_for_a_missing_value_is_pointed_out(run):
    table = TABLE.assign(arm=np.resize(["1", "2", "."], len(TABLE)))
    assert "has '.' as a level; pass --missing drop" in run(table, "--y gaussian --columns x --categorical arm")[1]


@pytest.mark.parametrize("names", ["400,450,500", "400,450,520"])
def test_a_header_of_wavelengths_above_whole_numbers_is_no_row(tmp_path, capsys, names):
    counts = np.random.default_rng(0).integers(0, 9, (30, 3))
    counts[4] = 1, 2, 3
    lines = [f"sample,{names}", *(f"s{k},{a},{b},{c}" for k, (a, b, c) in enumerate(counts))]
    (path := tmp_path / "spectra.csv").write_text("\n".join(lines))
    assert (
        main(["estimate", str(path), "--columns", "1-3"]) == 1 and "--header or --no-header" in capsys.readouterr().err
    )
