"""An LSTM over a window's frames."""

from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import nn

from creativenet.datamodules.tensors import Representation
from creativenet.models.networks.network import Network
from creativenet.settings import Count


@dataclass(frozen=True)
class Lstm(Network):
    hidden_size: Count = 64
    """The size of the LSTM's state."""
    n_layers: Count = 1
    """The number of stacked LSTM layers."""
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.3
    """The dropout probability."""

    @property
    def one_core(self) -> bool:
        return True

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("frames", "series")

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        n_inputs = shape.numel() // shape[1]
        return MeanLstm(n_inputs, self.hidden_size, self.n_layers, self.dropout, n_classes)

    def title(self) -> str:
        return f"an LSTM ({self.n_layers} x {self.hidden_size} units)"


class MeanLstm(nn.Module):
    """Takes (windows, bands, frames, channels) or (windows, channels, samples).

    It reads out the mean state over time, because a mental state is no likelier to show at the window's end.
    """

    def __init__(
        self, n_inputs: int, hidden_size: int, n_layers: int, dropout: float, n_classes: int
    ) -> None:
        super().__init__()
        self.dropout = nn.Dropout(dropout)
        self.lstm = nn.LSTM(
            n_inputs, hidden_size, n_layers, batch_first=True, dropout=dropout if n_layers > 1 else 0
        )
        self.final_layer = nn.Linear(hidden_size, n_classes)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        states, _ = self.lstm(self.dropout(inputs.transpose(1, 2).flatten(2)))
        return self.final_layer(self.dropout(states.mean(1)))
