"""Which training examples does a network's prediction rest on? The digits are Alpaydin and Kaynak's, from scikit-learn.

With g for an example's projected gradient and Q for the damped inverse of their Gram matrix, the influence of one
example on another is g₁ᵀ·Q·g₂. An example with a wrong label has a large influence on itself.
"""

from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch.func import functional_call, grad, vmap

import gpusketch as gs

SEED = 7  # Every batch must be projected with the same one.


def trained(images: torch.Tensor, labels: torch.Tensor) -> Any:
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10))
    optimiser = torch.optim.Adam(model.parameters(), 0.01, weight_decay=0.003)
    for _ in range(150):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(images), labels).backward()
        optimiser.step()
    return model


def projected_gradients(model: Any, images: torch.Tensor, labels: torch.Tensor, k: int) -> torch.Tensor:
    weights = {name: value.detach() for name, value in model.named_parameters()}

    def loss(weights: dict[str, torch.Tensor], image: torch.Tensor, label: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.cross_entropy(functional_call(model, weights, image), label)

    for_each_example = vmap(grad(loss), in_dims=(None, 0, 0))
    batches = zip(images.split(256), labels.split(256), strict=True)
    return torch.cat([gs.project(for_each_example(weights, *batch), k, rng=SEED) for batch in batches])


def attribute(count: int = 1700, k: int = 512) -> tuple[float, float]:
    """The share of wrong labels found, and the share of test digits whose greatest helper shows the same digit."""
    pixels, digits = load_digits(return_X_y=True)
    images, truth = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
    wrong = np.random.default_rng(0).choice(count, count // 30, replace=False)
    labels = truth.clone()
    labels[wrong] = (labels[wrong] + 5) % 10

    gradients = projected_gradients(trained(images[:count], labels[:count]), images, labels, k)
    train, test = gradients[:count], gradients[-90:]
    inverse = gs.inverse_gram(train, damp=0.1).like(train)
    suspects = inverse.quadratic_form(train).argsort(descending=True)[: len(wrong)]
    helpers = (train @ inverse.solve(test.T)).argmax(dim=0)
    return float(np.isin(suspects, wrong).mean()), float((labels[helpers] == truth[-90:]).float().mean())


def main() -> None:
    found, alike = attribute()
    print(f"{found:.0%} of the examples with the most influence on themselves have a label that was made wrong.")
    print(f"For {alike:.0%} of the test digits, the example that helps most has the same label.")


if __name__ == "__main__":
    main()
