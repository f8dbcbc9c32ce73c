"""What a ResNet sees: the scalograms of one window with the eyes open, and one with the eyes closed."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from find_data import study

import creativenet as cn
from creativenet.datamodules.scalogram import Scalogram
from creativenet.windows import Geometry

windows = cn.load_windows(
    "data=eegmmidb",
    f"data.root={study('eegmmidb')}",
    "data.subjects=[S001]",
    "data.dataset.runs=[1,2]",
    "data.classes={eyes_open:[eyes_open],eyes_closed:[eyes_closed]}",
    "data.windows={start_s:20,length_s:4,step_s:null}",  # one window of each file
)
signals_uv = 1e6 * windows.X[:, [windows.channels.index("Oz")]]

settings = Scalogram(channels=("Oz",), csd=False)
geometry = Geometry(("Oz",), (None,), windows.sfreq, signals_uv.shape[-1])
magnitudes = settings.representation(geometry).compute(torch.from_numpy(signals_uv))[:, 0].numpy()

figure, axes = plt.subplots(
    2, 2, figsize=(8, 4.2), sharex=True, sharey="row", height_ratios=(1, 3), layout="constrained"
)
for (top, bottom), label, (signal,), image in zip(axes.T, windows.y, signals_uv, magnitudes, strict=True):
    top.plot(torch.arange(len(signal)) / windows.sfreq, signal, color="black", linewidth=0.6)
    top.set_title(label.replace("_", " "))
    times_s = torch.linspace(0, 4, image.shape[-1])
    mesh = bottom.pcolormesh(times_s, settings.frequencies, image, vmin=0, vmax=magnitudes.max())
    bottom.set(xlabel="time (s)", yscale="log")
axes[0, 0].set_ylabel("Oz (µV)")
axes[1, 0].set_ylabel("frequency (Hz)")
axes[1, 0].set_yticks([4, 6, 10, 20, 30], labels=["4", "6", "10", "20", "30"])
axes[1, 0].minorticks_off()
figure.colorbar(mesh, ax=axes[1], label="magnitude (µV)")

Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/scalogram.png", dpi=150)
