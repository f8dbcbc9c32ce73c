import os
import subprocess
import sys

SCRIPT = """
import torch
from creativenet.models.networks.resnet import ResNet

torch.manual_seed(0)
for width, columns in ((8, 1), (8, 2), (8, 4), (None, 4)):
    shape = torch.Size([19, 40, columns])
    network = ResNet(pretrained=False, width=width).build(shape, 4, None)
    network.to(memory_format=torch.channels_last)
    with torch.autocast("cpu", torch.bfloat16):
        logits = network(torch.randn(16, *shape).contiguous(memory_format=torch.channels_last))
    logits.float().square().mean().backward()
    print(all(weights.grad.isfinite().all() for weights in network.parameters()))
"""


def test_gradients_on_narrow_maps_hold_no_uninitialised_memory():
    """With this setting glibc fills new memory with bytes that read as NaN."""
    variables = os.environ | {"MALLOC_PERTURB_": "256"}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=variables, text=True)
    assert output.split() == ["True"] * 4
