"""Quantise one layer of all-MiniLM-L6-v2 to 4 bits, by GPTQ (Frantar et al., arXiv:2210.17323).

The layer's inputs go into an accumulator as the model runs. Run it as `python -m examples.quantise`.
"""

from collections.abc import Callable
from typing import Any

import torch

import gpusketch as gs

from .text_model import model_and_tokens

LARGEST = 7  # of a signed 4-bit integer
BLOCK = 128  # columns whose errors are passed on to the later ones in one product


def nearest(weight: torch.Tensor, steps: torch.Tensor) -> torch.Tensor:
    return (weight / steps).round().clamp(-LARGEST - 1, LARGEST) * steps


def steps_for(weight: torch.Tensor) -> torch.Tensor:
    return weight.abs().amax(dim=1, keepdim=True) / LARGEST


def gptq(weight: torch.Tensor, factor: torch.Tensor) -> torch.Tensor:
    """Round one column after another, and let the later ones make up for its error.

    `factor` is the upper Cholesky factor of the inverse of XᵀX.
    """
    work, steps = weight.clone(), steps_for(weight)
    for start in range(0, work.shape[1], BLOCK):
        block, errors = work[:, start : start + BLOCK], []
        stop = start + block.shape[1]
        for k in range(start, stop):
            column = work[:, k : k + 1]
            errors.append((column - nearest(column, steps)) / factor[k, k])
            work[:, k:stop] -= errors[-1] * factor[k, k:stop]
        work[:, stop:] -= torch.cat(errors, dim=1) @ factor[start:stop, stop:]
    return nearest(work, steps)


def output_error(weight: torch.Tensor, quantised: torch.Tensor, inputs: torch.Tensor) -> float:
    return float((inputs @ (weight - quantised).T).norm() / (inputs @ weight.T).norm())


def watch(model: Any, layer: Any, tokens: torch.Tensor, see: Callable[[torch.Tensor], object]) -> None:
    """Hand each batch of the layer's inputs to `see`."""

    def hook(module: Any, inputs: tuple[torch.Tensor, ...]) -> None:
        see(inputs[0])

    with layer.register_forward_pre_hook(hook), torch.no_grad():
        for batch in tokens.split(32):
            model(batch)


def quantise(model: Any, layer: Any, tokens: torch.Tensor) -> dict[str, float]:
    """The relative error of the layer's output, on lines that the factor has not seen."""
    hessian, held_out = gs.Accumulator(precision="16bit", rng=0), list[torch.Tensor]()
    watch(model, layer, tokens[8:], hessian.update)
    watch(model, layer, tokens[:8], held_out.append)

    weight = layer.weight.detach()
    inverse = hessian.estimate(damp=0.01).like(weight)
    order = torch.as_tensor(hessian.gram().diagonal().copy()).argsort(descending=True)
    results = {
        "to the nearest level": nearest(weight, steps_for(weight)),
        "GPTQ": gptq(weight, inverse.cholesky(upper=True)),
        "GPTQ, loudest inputs first": gptq(weight[:, order], inverse.cholesky(upper=True, order=order))[
            :, order.argsort()
        ],
    }
    return {name: output_error(weight, quantised, torch.cat(held_out)) for name, quantised in results.items()}


def main() -> None:
    model, tokens = model_and_tokens("sentence-transformers/all-MiniLM-L6-v2", 32_768)
    for name, error in quantise(model, model.encoder.layer[3].intermediate.dense, tokens).items():
        print(f"{name:>28}: the output is off by {error:.2%}")


if __name__ == "__main__":
    main()
