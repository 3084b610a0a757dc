"""Fixed effects beside pyfixest: the whole call from a table, with `absorb=` and with `focus=`."""

import importlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gpusketch as gs
from examples.flights import flights

from .harness import Table, race, ratio, seconds, timed
from .leverage import fixed_effects

_LONG_SECONDS = 10  # A rival that takes longer is timed once.


class Job(NamedTuple):
    name: str
    make: Callable[[], Any]  # a table with the response "y"
    regressors: list[str]
    effects: list[str]  # Errors are clustered by the last.
    family: str = "gaussian"


def _one_way(groups: int, length: int) -> Any:
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(groups), length)
    effects = rng.standard_normal(groups)[person]
    x = effects + rng.standard_normal(len(person))
    return pd.DataFrame({"x": x, "twice": 2 * x, "person": person, "y": x + effects + rng.standard_normal(len(x))})


def _panel(moves: float) -> Any:
    """The workers and firms of the `columns` benchmark, with two regressors that go with their effects."""
    n, workers = 1_000_000, 90_000
    worker, firm = fixed_effects(n, workers, 10_000, moves).indices.reshape(n, 2).T
    rng = np.random.default_rng(1)
    effects = rng.standard_normal(100_000)
    first, second = (rng.standard_normal(n) + effects[group] for group in (worker, firm))
    wage = first - second / 2 + effects[worker] + effects[firm] + rng.standard_normal(n)
    return pd.DataFrame({"first": first, "second": second, "worker": worker, "firm": firm, "y": wage})


def _flights(family: str) -> Any:
    delay = flights()["arr_delay"]
    table = flights().assign(y=delay.clip(0) // 15 if family == "poisson" else 1 * (delay > 15))
    return table.assign(distance=table["distance"] / 1000, air_time=table["air_time"] / 60)


_JOBS = [
    *(
        Job(f"{groups:,} effects of {length:,} rows", partial(_one_way, groups, length), ["x"], ["person"])
        for groups, length in ((100, 5), (100, 1000), (500, 5), (1000, 100), (3900, 5), (4200, 5), (100_000, 5))
    ),
    Job("4,000 effects and a dependent column", partial(_one_way, 4000, 5), ["x", "twice"], ["person"]),
    Job("90,000 workers, 10,000 firms, 20% movers", partial(_panel, 0.2), ["first", "second"], ["worker", "firm"]),
    Job(
        "Poisson on the flights, 4,037 aircraft",
        partial(_flights, "poisson"),
        ["distance", "air_time"],
        ["tailnum"],
        "poisson",
    ),
    Job(
        "logistic on the flights, 123 columns",
        partial(_flights, "logistic"),
        ["distance", "air_time"],
        ["carrier", "dest"],
        "logistic",
    ),
    Job("the same workers, 2% movers", partial(_panel, 0.02), ["first", "second"], ["worker", "firm"]),
]


def by_pyfixest(job: Job, table: Any) -> Any:
    """With enough iterations for its demeaning to converge."""
    pyfixest = importlib.import_module("pyfixest")
    calls = {
        "gaussian": pyfixest.feols,
        "poisson": pyfixest.fepois,
        "logistic": partial(pyfixest.feglm, family="logit"),
    }
    formula = f"y ~ {' + '.join(job.regressors)} | {' + '.join(job.effects)}"
    return calls[job.family](formula, table, vcov={"CRV1": job.effects[-1]}, fixef_maxiter=10**6)


def by_absorbing(job: Job, table: Any) -> gs.Regression:
    X = table[job.regressors + job.effects]
    return gs.regress(X, table["y"], family=job.family, absorb=job.effects, cluster=table[job.effects[-1]])


def by_focus(job: Job, table: Any) -> gs.Regression:
    X = table[job.regressors + job.effects].astype(dict.fromkeys(job.effects, "category"))
    return gs.regress(X, table["y"], family=job.family, focus=job.regressors, cluster=table[job.effects[-1]])


def run() -> None:
    header = ["job", "rows", "pyfixest", "`absorb=`", "`focus=`", "coefficients differ by", "errors differ by"]
    report = Table("Fixed effects, with clustered errors", header)
    warnings.simplefilter("ignore")
    for job in _JOBS:
        table = job.make()[["y", *job.regressors, *job.effects]]
        ours = [partial(call, job, table) for call in (by_absorbing, by_focus)]
        first, rival = timed(partial(by_pyfixest, job, table))
        base, *times = [first, *race(*ours)] if first > _LONG_SECONDS else race(partial(by_pyfixest, job, table), *ours)
        summary = ours[0]().summary().dropna()
        gaps = (
            summary[own].to_numpy() / other.to_numpy() - 1
            for own, other in (("estimate", rival.coef()), ("std_error", rival.se()))
        )
        speeds = (ratio(base, time) for time in times)
        report.row(job.name, f"{len(table):,}", seconds(base), *speeds, *(f"{np.abs(gap).max():.0e}" for gap in gaps))
