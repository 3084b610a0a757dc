"""Many small problems at once, beside one batched line of NumPy and of torch."""

import importlib
from typing import Any

import numpy as np

import gpusketch as gs

from .harness import Table, race, ratio, seconds


def _patches() -> np.ndarray:
    """The colours of each 8×8 patch of scikit-learn's two photographs. Some patches are flat, and so singular."""
    images = np.array(importlib.import_module("sklearn.datasets").load_sample_images().images, np.float32)[:, :424]
    return images.reshape(2, 53, 8, 80, 8, 3).transpose(0, 1, 3, 2, 4, 5).reshape(-1, 64, 3)


def _row(table: Table, name: str, A: np.ndarray, damp: float = 0.0) -> None:
    torch = importlib.import_module("torch")
    tensor, d = torch.from_numpy(A), A.shape[2]

    def plain(xp: Any, rows: Any) -> Any:
        grams = rows.mT @ rows
        if damp:
            grams += damp * xp.einsum("gii->g", grams)[:, None, None] / d * xp.eye(d, dtype=rows.dtype)
        return xp.linalg.inv(grams)

    by_numpy, by_torch, ours = race(
        lambda: plain(np, A), lambda: plain(torch, tensor), lambda: gs.inverse_gram(A, damp=damp).matrix
    )
    shape = "×".join(f"{size:,}" for size in A.shape)
    table.row(
        name, shape, seconds(by_numpy), seconds(by_torch), seconds(ours), ratio(by_numpy, ours), ratio(by_torch, ours)
    )


def run() -> None:
    table = Table(
        "Stacks in float32", ["data", "g×n×d", "NumPy", "torch", "`inverse_gram`", "over NumPy", "over torch"]
    )
    rng = np.random.default_rng(0)
    for shape in ((1024, 256, 100), (50_000, 200, 6), (100_000, 16, 3), (12, 20_000, 64)):
        _row(table, "normal", rng.standard_normal(shape, np.float32))
    _row(table, "patches of photographs, `damp=0.01`", _patches(), damp=0.01)
