"""A bare training loop, with the optimiser, schedule and balanced batches of a run."""

import numpy as np
import torch


def train(
    network: torch.nn.Module, x: torch.Tensor, y: np.ndarray, steps: int, size: int, **adamw: float
) -> torch.nn.Module:
    optimiser = torch.optim.AdamW(network.parameters(), **adamw)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, adamw["lr"], steps, pct_start=0.1)
    weights, labels = torch.tensor(1 / np.bincount(y)[y]), torch.tensor(y)
    network.train()
    for rows in torch.multinomial(weights, steps * size, replacement=True).split(size):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(network(x[rows]), labels[rows]).backward()
        optimiser.step()
        schedule.step()
    return network.eval()


@torch.no_grad()
def predict(network: torch.nn.Module, x: torch.Tensor) -> np.ndarray:
    return torch.cat([network(batch) for batch in x.split(64)]).argmax(1).numpy()
