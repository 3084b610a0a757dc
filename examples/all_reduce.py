"""The inverse covariance of rows that are spread over the ranks of torch.distributed.

It starts two gloo ranks on this machine. In a training job, `shared_estimate` is all that is needed.
"""

import os
import sys
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist

import gpusketch as gs

RANKS = 2


def shared_estimate(rows: torch.Tensor) -> gs.Estimate:
    """Every rank passes its own rows, and gets the estimate from all of them."""
    count, total = torch.tensor(len(rows), device=rows.device), rows.sum(0, dtype=torch.float64)
    dist.all_reduce(count)
    dist.all_reduce(total)
    mean = total / count
    # Centring comes before the product. Afterwards it would cancel the digits of a column with a large mean.
    gram = torch.as_tensor(gs.gram(rows - mean), device=rows.device)
    dist.all_reduce(gram)
    return gs.Accumulator.from_gram(gram, count, mean=mean).estimate()


def rows_of(rank: int) -> torch.Tensor:
    return 100 + rank + torch.randn(1000 * (rank + 1), 16, generator=torch.Generator().manual_seed(rank))


def work(rank: int, meeting_place: str) -> None:
    dist.init_process_group("gloo", init_method=meeting_place, rank=rank, world_size=RANKS)
    estimate = shared_estimate(rows_of(rank))
    everything = torch.cat([rows_of(k) for k in range(RANKS)])
    sys.stdout.write(
        f"rank {rank}: the error beside all rows in one place is {gs.spectral_error(estimate, everything):.1e}\n"
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (Path(folder, "ranks").as_uri(),), nprocs=RANKS)
