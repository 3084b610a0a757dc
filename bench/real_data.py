"""Matrices like those that people bring. They come from installed packages and pretrained models."""

from functools import cache
from pydoc_data.topics import topics
from typing import Any

import numpy as np
import pandas as pd
import scipy.interpolate

from examples.flights import flights

TOKENS, REPEATS = 32_768, 12
_CONTEXT = 512  # tokens that the model sees at once

MODELS = {
    "distilgpt2": "distilbert/distilgpt2",
    "distilbert": "distilbert/distilbert-base-uncased",
    "roberta": "FacebookAI/roberta-base",
}


@cache
def activations(model_name: str = "distilgpt2", tokens: int = TOKENS) -> Any:
    """The output of a model's last LayerNorm on Python's own language reference: float32, 768 columns."""
    import torch
    from transformers import AutoModel, AutoTokenizer

    name = MODELS[model_name]
    text = " ".join(" ".join(topics[topic] for topic in sorted(topics)).split())
    numbers = AutoTokenizer.from_pretrained(name)(text, verbose=False)["input_ids"][:tokens]
    model = AutoModel.from_pretrained(name).eval()
    with torch.no_grad():
        outputs = [model(line[None]).last_hidden_state[0] for line in torch.tensor(numbers).reshape(-1, _CONTEXT)]
    return torch.cat(outputs).numpy()


def repeated_activations(model_name: str = "distilgpt2") -> Any:
    return np.tile(activations(model_name), (REPEATS, 1))


def spline_basis(size: int = 24) -> Any:
    """The tensor product of two cubic B-spline bases, in the flights' time of day and day of the year: dense."""
    table = flights()
    minutes = 60 * table["hour"] + table["minute"]
    days = pd.to_datetime(table[["year", "month", "day"]]).dt.dayofyear
    first, second = (cubic_splines(values.to_numpy(np.float64), size) for values in (minutes, days))
    return (first[:, :, None] * second[:, None, :]).reshape(len(table), -1)


def cubic_splines(values: Any, size: int) -> Any:
    """`size` B-splines, with their knots at the values' quantiles."""
    knots = np.pad(np.quantile(values, np.linspace(0, 1, size - 2)), 3, mode="edge")
    return scipy.interpolate.BSpline.design_matrix(values, knots, 3).toarray()
