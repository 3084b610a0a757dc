"""The paper's claims, reproduced. Writes figures to docs/figures."""

from typing import Any

import numpy as np
import scipy.stats

import gpusketch as gs

from .harness import Table, figure


def exact_lower_bound(d: int, m: int) -> tuple[float, float]:
    """The first and the other diagonal entries of E[((SA)ᵀSA)⁻¹], for uniform sampling of the lower-bound matrix.

    A column is hit b ~ Binomial(m, 1/d) times, and b = 0 is rejected. That another column is also
    hit is ignored, which needs m well above d·log d.
    """
    hits = np.arange(1, m + 1)
    chances = scipy.stats.binom.pmf(hits, m, 1 / d)
    chances /= chances.sum()
    heavy = np.arange(m + 1)  # hits on the row of squared length 3/4
    split = scipy.stats.binom.pmf(heavy, hits[:, None], 0.5) / (hits[:, None] / 2 + heavy)
    return float(chances @ split.sum(axis=1) * m / d), float(chances @ (1 / hits) * m / d)


def averaging() -> None:
    A = gs.datasets.heavy_tailed(2000, 16, rng=0)
    methods = ["less", "rademacher", "leverage", "srht", "countsketch", "sparse_iid", "less_uniform", "uniform"]
    study = gs.bias_study(A, methods, 64, 32_768, rng=0)
    print(f"\n### Heavy-tailed 2,000×16\n\n```text\n{study}\n```")
    with figure("averaging") as (ax,):
        study.plot(ax).set_title("Averaging removes noise, not bias (heavy-tailed 2,000×16, m=64)", fontsize="medium")


def exact_corrections() -> None:
    study = gs.bias_study(gs.datasets.coherent(40, 8, rng=0), ["gaussian", "haar"], [16, 32], 200_000, rng=0)
    table = Table("Exact corrections, coherent 40×8, q=200,000", ["method", "m", "γ", "best γ", "error", "noise"])
    for row in study:
        table.row(row.method, row.m, *(f"{x:.4f}" for x in (row.gamma, row.best_gamma, row.error, row.noise)))


def _bias_against_m(ax: Any) -> None:
    d, sizes = 8, np.array([24, 32, 48, 64, 96, 128])
    A = gs.datasets.heavy_tailed(200, d, rng=0)
    for method in ("less", "rademacher"):
        study = gs.bias_study(A, method, sizes, 200_000, correction="paper", rng=0)
        ax.loglog(sizes, [row.error for row in study], "o-", label=method)
    ax.loglog(sizes, [row.noise for row in study], ":", color="grey", label="noise floor")
    ax.loglog(sizes, np.sqrt(d) / sizes, "k--", label="√d / m")
    ax.set(xlabel="m", ylabel="error of the average", title="γ = m/(m−d), heavy-tailed 200×8")
    _plain_ticks(ax, sizes)


def _lower_bound(ax: Any) -> None:
    d, sizes = 4, np.array([48, 64, 96, 128, 192])
    study = gs.bias_study(gs.datasets.lower_bound(d), "uniform", sizes, 2_000_000, rng=0)
    exact = [np.sqrt(np.divide(*exact_lower_bound(d, m))) - 1 for m in sizes]
    ax.loglog(sizes, exact, "k-", label="binomial law")
    ax.loglog(sizes, d / (8 * sizes), "k--", label="d / 8m")
    ax.errorbar(
        sizes, [row.best_bias for row in study], [row.noise for row in study], fmt="o", label="measured ± noise"
    )
    ax.set(xlabel="m", ylabel="bias under the best scalar", title="uniform sampling, lower-bound matrix, d=4")
    _plain_ticks(ax, sizes)


def _alpha(ax: Any) -> None:
    widths = [4, 8, 16, 32, 64]
    for method, style in {"less": "o-", "gaussian": "s:", "leverage": "^-", "sparse_iid": "v:"}.items():
        matrices = (gs.datasets.coherent(500, d, rng=0) for d in widths)
        alphas = [gs.diagnostics.bai_silverstein(A, method, m=16 * A.shape[1], rng=0) for A in matrices]
        ax.loglog(widths, alphas, style, label=method)
    ax.set(xlabel="d", ylabel="α", title="Bai-Silverstein constant, coherent, m=16d")
    _plain_ticks(ax, widths)


def _non_zeros(ax: Any) -> None:
    d, counts = 32, [1, 2, 4, 8, 16, 32]
    A = gs.datasets.coherent(2000, d, rng=0)
    rough = gs.leverage_scores(A) * np.random.default_rng(0).chisquare(16, len(A))
    table = Table("Non-zeros a row, coherent 2,000×32, q=40,000: error", ["scores", "m", *map(str, counts), "noise"])
    for colour, (name, scores) in enumerate([("exact", "exact"), ("noisy", rough)]):
        for m, style in ((4 * d, "o-"), (16 * d, "s--")):
            study = gs.bias_study(A, [gs.LESS(s, leverage=scores) for s in counts], m, 40_000, rng=0)
            ax.loglog(
                counts, [row.error for row in study], style, color=f"C{colour}", label=f"{name} scores, m={m // d}d"
            )
            table.row(name, m, *(f"{row.error:.4f}" for row in study), f"{study[-1].noise:.4f}")
    ax.set(xlabel="non-zeros a row", ylabel="error of the average", title="LESS, coherent 2,000×32")
    _plain_ticks(ax, counts)


def _plain_ticks(ax: Any, ticks: Any) -> None:
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")


def run() -> None:
    averaging()
    exact_corrections()
    with figure("claims", 2, 2) as axes:
        for draw, ax in zip((_bias_against_m, _lower_bound, _alpha, _non_zeros), axes, strict=True):
            draw(ax)
