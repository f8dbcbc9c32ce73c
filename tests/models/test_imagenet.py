import huggingface_hub
import matplotlib.cbook
import pytest
import safetensors.torch
import torch
from PIL import Image
from torchvision import transforms

from creativenet.datamodules.scalogram import IMAGENET_MEAN, IMAGENET_STD
from creativenet.models.networks.resnet import ResNet

# Depth -> the class and logit that timm 1.0.32's own network gives matplotlib's portrait of Grace Hopper.
TIMM = {18: (834, -1.580), 50: (652, -1.533)}  # "suit" and "military uniform"


def published(depth):
    try:
        path = huggingface_hub.hf_hub_download(f"timm/resnet{depth}.a1_in1k", "model.safetensors")
    except huggingface_hub.errors.LocalEntryNotFoundError:
        pytest.skip("needs ImageNet weights: the Hugging Face hub is out of reach")
    return safetensors.torch.load_file(path)


def portrait():
    steps = [transforms.Resize(256), transforms.CenterCrop(224), transforms.ToTensor()]
    prepare = transforms.Compose([*steps, transforms.Normalize(IMAGENET_MEAN, IMAGENET_STD)])
    with Image.open(matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)) as image:
        return prepare(image)[None]


@pytest.mark.parametrize("depth", TIMM)
def test_a_pretrained_resnet_sees_a_photograph_as_timm_does(depth):
    """Weights can fit a network key for key and still mean nothing in it."""
    weights, model = published(depth), ResNet(name=f"resnet{depth}", depth=depth)
    module = model.build(torch.Size([3, 224, 224]), 4, None).eval()
    model.initialise(module)
    assert module(portrait()).shape == (1, 4)

    module.fc = torch.nn.Identity()
    logits = torch.nn.functional.linear(module(portrait()), weights["fc.weight"], weights["fc.bias"])
    assert (logits.argmax().item(), logits.max().item()) == pytest.approx(TIMM[depth], abs=0.02)
