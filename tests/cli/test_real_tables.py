"""Tables with text, gaps and weights on the command line, beside pandas and statsmodels."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm

from gpusketch._cli import main
from gpusketch._cli.files.text import arrow_parser, delimited

from ..helpers import assert_close, dense, true_scores


def survey(n=300):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": [f"person {k}" for k in range(n)],
            "age": rng.uniform(20, 70, n).round(1),
            "region": rng.choice(["north", "east", "south, far"], n),
            "rooms": rng.choice([2, 3, 10], n),
            "w": rng.uniform(0.5, 2, n).round(2),
            "firm": rng.choice([f"f{k}" for k in range(25)], n),
            "visits": rng.poisson(2, n),
            "owns": rng.choice(["yes", "no"], n),
        }
    )
    frame["pay"] = (frame["age"] / 10 + (frame["region"] == "north") + rng.standard_normal(n)).round(3)
    frame.loc[[0, 17], "age"], frame.loc[40, "region"], frame.loc[41, "w"] = np.nan, None, np.nan
    return frame


FRAME = survey()
FLAGS = "--columns age,region,rooms --categorical region,rooms --missing drop"
FILES = ["t.csv", "t.parquet", "t.xlsx", "german.csv"]


def design(*others, frame=FRAME):
    complete = frame.dropna(subset=["age", "region", *others])
    X = pd.get_dummies(complete[["age", "region", "rooms"]], columns=["region", "rooms"], drop_first=True, dtype=float)
    return X, complete


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("t.csv", index=False)
    FRAME.to_csv("german.csv", index=False, sep=";", decimal=",", na_rep="NA")
    FRAME.to_parquet("t.parquet")

    def run(command, status=0):
        if "t.xlsx" in command:
            FRAME.to_excel("t.xlsx", index=False)
        actual, output = main(command.split()), capsys.readouterr()
        assert actual == status, output.err
        return output

    return run


@pytest.mark.parametrize("file", FILES)
def test_estimate_with_dummies_weights_and_gaps(run, file):
    output = run(f"estimate {file} {FLAGS} --weights w --intercept --method exact --json")
    result, (X, complete) = json.loads(output.out), design("w")
    assert result["columns"] == ["intercept", *X.columns] and "dropped 4 of 300 rows" in output.err
    X = sm.add_constant(X).to_numpy()
    assert_close(np.array(result["matrix"]), np.linalg.inv(X.T * complete["w"].to_numpy() @ X), 1e-9)


@pytest.mark.parametrize("file", FILES)
def test_with_no_list_all_text_is_categorical(run, file):
    command = f"estimate {file} --categorical --exclude id,firm,6,pay --weights w --missing drop --method exact --json"
    assert json.loads(run(command).out)["columns"] == ["age", "region_north", "region_south, far", "rooms", "owns_yes"]


@pytest.mark.parametrize("file", FILES)
def test_scores_stay_in_their_rows(run, file):
    X, _ = design()
    expected = pd.Series(true_scores(X.to_numpy()), X.index).reindex(FRAME.index)
    printed = pd.read_csv(io.StringIO(run(f"leverage {file} {FLAGS}").out))["leverage"]
    assert "297 scores" in run(f"leverage {file} {FLAGS} --out s.npy").out
    for scores in (printed, np.load("s.npy")):
        np.testing.assert_allclose(scores, expected, rtol=1e-9)


def test_study_takes_the_same_flags(run):
    assert "less" in run(f"study t.csv {FLAGS} --weights w --q 5 --methods less").out


@pytest.mark.parametrize("file", FILES)
def test_messages_name_the_flag_that_would_do(run, file):
    assert "--categorical" in run(f"estimate {file} --columns rooms,owns", 1).err
    assert "--missing drop" in run(f"estimate {file} --columns age", 1).err
    assert "--missing drop" in run(f"estimate {file} --columns pay --categorical region", 1).err
    assert "--missing drop" in run(f"leverage {file} --columns pay --weights w", 1).err
    assert "--exclude has 'nothing'" in run(f"estimate {file} --exclude nothing", 1).err


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_arrays_take_the_flags_too(run, form):
    values = FRAME[["age", "rooms", "w"]].to_numpy()
    np.save("a.npy", values) if form is np.asarray else scipy.sparse.save_npz("a.npz", form(values))
    name = "a.npy" if form is np.asarray else "a.npz"
    result = json.loads(run(f"estimate {name} --categorical 1 --weights 2 --missing drop --method exact --json").out)
    age, rooms, w = values[~np.isnan(values).any(axis=1)].T
    X = np.c_[age, rooms == 3, rooms == 10]
    assert_close(np.array(result["matrix"]), np.linalg.inv(X.T * w @ X), 1e-9)


def test_levels(read):
    assert read("g,x\n10,1\n9,2\n9.0,3\n", categorical="g").column_names == ("g_10", "x")
    assert read("g,x\n01,1\n1,2\nNone,3\n", categorical="g").column_names == ("g_1", "g_None", "x")
    assert np.array_equal(read("g,h\na,u\nb,u\na,v\n", categorical=""), [[0, 0], [1, 0], [0, 1]])
    ordered = pd.DataFrame({"g": pd.Categorical(["low", "high", "mid"], ["none", "low", "mid", "high"])})
    assert read(ordered.to_parquet(), categorical="g").column_names == ("g_mid", "g_high")


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ",", "na_rep": "NA"}, {"quoting": 1}])
def test_long_tables_are_read_alike_with_pyarrow(read, monkeypatch, style):
    frame, parsed, parse = survey(6000), [], arrow_parser.QuickParser.parse
    frame.loc[[3000, 5999], "age"] = frame.loc[4000, "region"] = None
    lines = frame.to_csv(index=False, **style).splitlines(keepends=True)
    text = "".join([*lines[:1500], "\n", *lines[1500:]])
    monkeypatch.setattr(delimited, "_WORTH_PYARROW", 0)
    monkeypatch.setattr(arrow_parser.QuickParser, "parse", lambda *args: parsed.append(parse(*args)) or parsed[-1])
    matrix = read(text, "age,region,rooms", categorical="region,rooms", missing="drop")
    assert np.array_equal(dense(np.asarray(matrix)), design(frame=frame)[0]) and any(parsed)
    assert "dropped 6 of 6,000 rows" in read.notes


@pytest.mark.parametrize("file", FILES)
def test_regress_with_weights_and_clusters(run, file):
    output = run(f"regress {file} --y pay {FLAGS} --weights w --cluster firm --out fit.csv")
    X, complete = design("w")
    groups = {"groups": pd.factorize(complete["firm"])[0]}
    fit = sm.WLS(complete["pay"], sm.add_constant(X), complete["w"]).fit(cov_type="cluster", cov_kwds=groups)
    summary = pd.read_csv("fit.csv", index_col="name")
    assert list(summary.index) == ["intercept", *X.columns] and "296 rows, with clustered errors" in output.out
    np.testing.assert_allclose(summary[["estimate", "std_error", "p_value"]], np.c_[fit.params, fit.bse, fit.pvalues])


@pytest.mark.parametrize(("family", "y"), [("logistic", "owns"), ("poisson", "visits")])
def test_regress_in_other_families(run, family, y):
    result = json.loads(run(f"regress t.csv --y {y} --family {family} {FLAGS} --json").out)
    X, complete = design()
    X = sm.add_constant(X)
    fit = sm.Logit(complete[y] == "yes", X).fit(disp=0) if y == "owns" else sm.Poisson(complete[y], X).fit(disp=0)
    summary = pd.DataFrame(result["summary"])
    np.testing.assert_allclose(summary[["estimate", "std_error"]], np.c_[fit.params, fit.bse], rtol=1e-6)
    assert (result["n"], result["converged"]) == (297, True)


def test_regress_with_a_focus_and_a_dependent_column(run):
    result = json.loads(run(f"regress t.csv --y pay {FLAGS} --focus rooms,1,intercept --errors HC3 --json").out)
    X, complete = design()
    errors = sm.OLS(complete["pay"], sm.add_constant(X)).fit(cov_type="HC3").bse
    assert [row["name"] for row in result["summary"]] == ["rooms_3", "rooms_10", "age", "intercept"]
    np.testing.assert_allclose(
        [row["std_error"] for row in result["summary"]], errors[["rooms_3", "rooms_10", "age", "const"]]
    )
    np.save("a.npy", FRAME[["pay", "rooms", "rooms"]].to_numpy())
    result = json.loads(run("regress a.npy --y 0 --tol 0.1 --json").out)
    assert result["dropped"] == ["2"] and result["summary"][2]["estimate"] is None


def test_what_regress_refuses(run):
    assert "--family logistic" in run("regress t.csv --y owns --columns rooms", 1).err
    assert "no column is left" in run("regress t.csv --y pay --columns pay", 1).err
    assert "holds no summary" in run("regress t.csv --y pay --columns rooms --out german.csv", 1).err
    assert "would overwrite" in run("regress t.csv --y pay --columns rooms --out t.csv", 1).err


def test_target_rows_are_read_as_the_table_is(run):
    X, complete = design("w")
    complete[["rooms", "region", "age"]].iloc[:1].to_csv("own.csv", index=False)
    X.assign(intercept=1)[["intercept", *X.columns]].iloc[:1].to_csv("finished.csv", index=False)
    X.iloc[:1, ::-1].to_csv("dummies.csv", index=False)
    command = f"estimate t.csv {FLAGS} --weights w --intercept --q 20 --seed 0 --json --out r.npz --target"
    commands = [f"{command} own.csv", f"{command} finished.csv", "show r.npz --json --target dummies.csv"]
    bounds = [json.loads(run(command).out)["error_bound"] for command in commands]
    assert bounds == pytest.approx([bounds[1]] * 3, rel=1e-9)
    complete.assign(region="west").to_csv("new.csv", index=False)
    assert "level 'west'" in run(f"{command} new.csv", 1).err


def test_workers_that_keep_dying_are_one_message(run, monkeypatch):
    import contextlib

    import distributed

    def die(*_, **__):
        raise distributed.KilledWorker("task", None, 3)

    monkeypatch.setattr(distributed, "Client", lambda *_, **__: contextlib.nullcontext())
    monkeypatch.setattr("gpusketch._cli.commands.inverse_covariance", die)
    assert "keep dying" in run("estimate t.csv --columns pay --scheduler tcp://127.0.0.1:1", 1).err
