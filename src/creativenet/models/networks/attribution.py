"""Which channels and frequencies a network's decision rests on."""

import numpy as np
import torch
from torch import nn

from creativenet.exhibit import Exhibit
from creativenet.windows import Geometry

TOP_HZ = 50


def attribution(
    model: nn.Module, signals: torch.Tensor, labels: torch.Tensor, geometry: Geometry
) -> list[Exhibit]:
    """Gradient times input in the frequency domain, from `signals` (windows, channels, samples).

    That is the change in the true class's logit, less the mean logit, when one channel's amplitude in one
    1 Hz band grows. For a rating, it is the change in the one output.
    """
    length = signals.shape[-1]
    hertz = (torch.fft.rfftfreq(2 * length, 1 / geometry.sfreq).round().long()).to(signals.device)
    top = min(TOP_HZ, int(hertz[-1]) - 1)
    gains = torch.ones(*signals.shape[:2], top + 2, device=signals.device, requires_grad=True)
    with (
        torch.enable_grad(),
        torch.backends.cudnn.flags(enabled=False),
    ):  # cuDNN's LSTM has no gradient in eval
        spectrum = (
            torch.fft.rfft(torch.cat([signals, signals.flip(-1)], -1)) * gains[..., hertz.clamp(max=top + 1)]
        )
        logits = model(torch.fft.irfft(spectrum)[..., :length])
        margins = logits if logits.shape[1] == 1 else logits.gather(1, labels[:, None]) - logits.mean(1, True)
        (slope,) = torch.autograd.grad(margins.sum(), gains)
    values = slope.abs().mean(0)[:, 1 : top + 1].cpu().numpy()
    values = np.nan_to_num(values / max(values.sum(), 1e-30))
    caption = (
        "How much the decision changes when one channel's amplitude at one frequency grows, as a share of "
        "all such changes. It shows what the network is sensitive to, not what differs between the classes."
    )
    frequencies, channels = list(range(1, top + 1)), geometry.channels
    shown = "Attribution", channels, frequencies, values.tolist(), caption, "frequency (Hz)"
    if len(channels) <= 4:
        return [Exhibit("lines", *shown, "share")]
    scalp = "Attribution by channel", ["all frequencies"], channels, [values.sum(1).tolist()]
    return [Exhibit("image", *shown, "channel"), Exhibit("scalp", *scalp)]
