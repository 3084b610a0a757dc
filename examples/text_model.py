"""A pretrained text encoder, and real text for it: the source of Python's own standard library."""

import sysconfig
from pathlib import Path
from typing import Any

import torch

CONTEXT = 128  # tokens that the model sees at once


def model_and_tokens(name: str, count: int) -> tuple[Any, torch.Tensor]:
    """The model is downloaded from huggingface.co. The tokens come in lines of `CONTEXT`, in random order."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, numbers = AutoTokenizer.from_pretrained(name), []
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")):
        numbers += tokenizer(" ".join(path.read_text("utf-8").split()), verbose=False)["input_ids"]
        if len(numbers) >= count:
            break
    lines = torch.tensor(numbers[:count]).reshape(-1, CONTEXT)
    shuffled = lines[torch.randperm(len(lines), generator=torch.Generator().manual_seed(0))]
    return AutoModel.from_pretrained(name).eval(), shuffled
