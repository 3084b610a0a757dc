import io

import numpy as np

M = np.random.default_rng(3).integers(2, 99, (8, 3)).astype(float)
SITES = [f"site {k}" for k in range(len(M))]


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def rows(matrix=M, before=None, after=None, sep=","):
    return "".join(
        sep.join([*([before[k]] if before else []), *(f"{x:g}" for x in row), *([after[k]] if after else [])]) + "\n"
        for k, row in enumerate(matrix)
    )


def with_item(items, k, item):
    return [*items[:k], item, *items[k + 1 :]]
