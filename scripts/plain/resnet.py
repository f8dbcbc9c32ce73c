"""PyWavelets' scalograms of the CSD at Fz and Pz as PNG files, and torchvision's ResNet18."""

import itertools

import huggingface_hub
import matplotlib
import mne
import numpy as np
import pywt
import safetensors.torch
import torch
import torchvision
from PIL import Image
from study import Raw, eegmat, folds, score, windows
from training import predict, train

HERTZ, SIZE, numbers = 30 * 2 ** (-np.arange(133) / 40), 64, itertools.count()
limits: dict[str, float] = {}  # one colour scale serves everyone


def write_images(raw: Raw) -> np.ndarray:
    raw.rename_channels(lambda name: name.removeprefix("EEG ")).set_montage("colin27_1020")
    signals = windows(mne.preprocessing.compute_current_source_density(raw).pick(["Fz", "Pz"]).resample(125))
    scales = 0.9549297 * 125 / HERTZ
    magnitudes = np.abs(pywt.cwt(signals, scales, "cmor2.0-0.9549297", method="fft")[0]).transpose(1, 2, 0, 3)
    magnitudes /= np.sqrt(scales)[:, None]
    limit, files = limits.setdefault("of the first file", np.quantile(magnitudes[::8], 0.99)), []
    for window in magnitudes:
        files.append(f"{next(numbers)}.png")
        colours = matplotlib.colormaps["gray"](np.vstack(window) / limit, bytes=True)[..., :3]
        Image.fromarray(colours).resize((SIZE, SIZE)).save(files[-1])
    return np.array(files)


torch.manual_seed(0)
files, labels, subjects = eegmat(write_images)
x = (torch.stack([torchvision.io.decode_image(str(file)) for file in files]) / 255 - 0.45) / 0.225
weights = safetensors.torch.load_file(
    huggingface_hub.hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")
)
predicted = np.empty_like(labels)
for training, test in folds(subjects):
    network = torchvision.models.resnet18()
    network.load_state_dict(weights)
    network.fc = torch.nn.Linear(512, 2)
    train(network, x[training], labels[training], steps=40, size=32, lr=0.001, weight_decay=0.01)
    predicted[test] = predict(network, x[test])
print(score(labels, predicted, subjects))
