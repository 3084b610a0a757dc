"""Average a million sketches on a Dask cluster. Stop it at any time: run again, it goes on from its checkpoint."""

import sys
from pathlib import Path
from typing import Any

from distributed import Client

import gpusketch as gs


def average(client: Any, checkpoint: Path, q: int = 1_000_000) -> tuple[gs.Estimate, float]:
    """And its true error. A single sketch of so few rows is off by more than 100%."""
    A = gs.datasets.heavy_tailed(2000, 16, rng=0)
    estimate = gs.inverse_covariance(A, m=128, q=q, rng=0, client=client, checkpoint=checkpoint)
    return estimate, gs.spectral_error(estimate, A)


def main() -> None:
    """Pass a scheduler's address, or nothing for two workers on this machine."""
    local = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**local, worker_dashboard_address="127.0.0.1:0") as client:
        estimate, error = average(client, Path("million.npz"))
    print(f"{estimate.q:,} sketches: noise {estimate.error:.5f}, bias {estimate.bias:.5f}, true error {error:.5f}")


if __name__ == "__main__":
    main()
