"""The cleaned windows of each class, averaged within each person and then over people, and drawn."""

from collections import defaultdict
from collections.abc import Callable

import mne
import numpy as np
import torch
from matplotlib.ticker import NullLocator
from scipy.signal import welch

from creativenet.datamodules.scalogram import WaveletTransform
from creativenet.report.figures.scalp import placed_channels, project
from creativenet.report.figures.style import INK, colour, legend_above, literal, new_axes, new_figure
from creativenet.report.page import Figure, Item, Section
from creativenet.windows import Windows

_BANDS_HZ = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 45)}
_MOST_CLASSES = 8
_WINDOWS = 1200  # for spectra and scalograms, shared among the people and classes
_BATCH = 32
_TINY = 1e-12  # µV², so that a flat channel has a logarithm


def class_sections(windows: Windows) -> list[Section]:
    """A rating is split at its median. Markers that hardly repeat are no classes, and are pooled."""
    if windows.target and (windows.targets is not None or windows.target.is_median):
        values = windows.table[windows.target.column].to_numpy(float)
        halves = np.array([f"low {windows.target.column}", f"high {windows.target.column}"])
        windows = windows.relabelled(halves[(values > np.median(values)).astype(int)], halves.tolist())
    if windows.table["label"].nunique() > max(len(windows) / 3, _MOST_CLASSES):
        windows = windows.relabelled(["all windows"] * len(windows), ["all windows"])
    present = [name for name in windows.classes if (windows.table["label"] == name).any()]
    windows = windows.subset(np.flatnonzero(windows.table["label"].isin(present[:_MOST_CLASSES])))
    windows = windows.relabelled(windows.table["label"], present[:_MOST_CLASSES])
    if windows.geometry.n_samples < 16:
        return [Section("Spectra", ["The windows are too short to draw."])]
    hz, power = _spectra(windows)
    lead = "These figures describe the cleaned windows, and test nothing. Each person counts once."
    lead += f" The first {_MOST_CLASSES} of {len(present)} classes are drawn." * (
        len(present) > _MOST_CLASSES
    )
    wholes = [one.name for one in windows.study.recordings if one.label]
    is_locked = not (
        windows.table["recording"].isin(wholes) | windows.table.duplicated(["recording", "block"])
    ).any()
    return [
        Section("Spectra", [lead, _spectra_figure(windows, hz, power)]),
        Section("Band power", [_band_maps(windows, hz, power)]),
        Section("Evoked responses", [_evoked(windows)] if is_locked else []),
        Section("Scalograms", [_scalograms(windows)]),
    ]


def _means(windows: Windows, measure: Callable[[np.ndarray], np.ndarray], most: int) -> list[np.ndarray]:
    """For each class, (people, ...): the mean of `measure`, which takes (windows, channels, samples) µV."""
    groups = windows.table.groupby(["label", "subject"]).indices
    means = defaultdict(list)
    for (label, _), every in groups.items():
        rows = every[:: -(-len(every) // max(most // len(groups), 8))]
        batches = np.split(rows, range(_BATCH, len(rows), _BATCH))
        means[label].append(sum(measure(windows.read(one) * 1e6).sum(0) for one in batches) / len(rows))
    return [np.array(means[label]) for label in windows.classes]


def _start_s(windows: Windows) -> float:
    """The time of a window's first sample from its event."""
    return windows.geometry.start_s + (windows.study.recordings[0].epoch_s or (0.0,))[0]


def _spectra(windows: Windows) -> tuple[np.ndarray, list[np.ndarray]]:
    """Frequencies, and for each class (people, channels, frequencies) in dB."""
    sfreq = windows.study.sfreq
    length = min(windows.geometry.n_samples, round(2 * sfreq))
    hz = np.fft.rfftfreq(length, 1 / sfreq)
    shown = (hz > 0) & (hz <= max(65, hz[2]))
    # Averaged as logarithms, so that a few windows with artefacts do not decide.
    return hz[shown], _means(
        windows, lambda uv: 10 * np.log10(welch(uv, sfreq, nperseg=length)[1][..., shown] + _TINY), _WINDOWS
    )


def _spectra_figure(windows: Windows, hz: np.ndarray, power: list[np.ndarray]) -> Figure:
    figure, axes = new_axes(6.6, 2.8)
    for index, people in enumerate(one.mean(axis=1) for one in power):
        axes.plot(hz, people.mean(axis=0), color=colour(index), linewidth=1.5)
        axes.fill_between(hz, *np.percentile(people, [25, 75], axis=0), color=colour(index), alpha=0.15, lw=0)
    axes.set(xlabel="Frequency (Hz)", ylabel="Power (dB of 1 µV²/Hz)", xlim=(0, hz[-1]))
    axes.set_ylim(bottom=max(axes.get_ylim()[0], axes.get_ylim()[1] - 45))  # a stop band is of no interest
    axes.grid()
    legend_above(axes, list(axes.lines), [literal(name, 24) for name in windows.classes], 4)
    return Figure("spectra_by_class", figure, "The mean over channels, and the middle half of the people.")


def _band_maps(windows: Windows, hz: np.ndarray, power: list[np.ndarray]) -> Item:
    positions = windows.study.positions
    if len(placed := placed_channels(positions)) < 3:
        return "Scalp maps need three channels with positions. Set data.read.montage."
    points, is_dense = project(np.array([positions[row] for row in placed])), len(placed) >= 16
    mean = np.array([people.mean(axis=0)[placed] for people in power])
    rows = [("All windows", mean.mean(axis=0))]
    rows += zip(windows.classes, mean - mean.mean(axis=0), strict=True) if len(mean) > 1 else ()
    bins = {name: (hz >= low) & (hz < high) for name, (low, high) in _BANDS_HZ.items()}
    bins = {name: own for name, own in bins.items() if own.any()}
    figure = new_figure(1.6 * len(bins) + 0.3, 1.25 * len(rows) + 1.3)
    grid = figure.subplots(len(rows), len(bins), squeeze=False)
    for column, (band, own) in zip(grid.T, bins.items(), strict=True):
        maps = np.array([values[:, own].mean(axis=1) for _, values in rows])
        peak = np.abs(maps[1:]).max(initial=0.5)
        for row, (axes, values) in enumerate(zip(column, maps, strict=True)):
            image, _ = mne.viz.plot_topomap(
                values,
                points,
                axes=axes,
                sphere=1.0,
                contours=0,
                image_interp="cubic" if is_dense else "linear",
                extrapolate="head" if is_dense else "local",
                cmap="RdBu_r" if row else "viridis",
                vlim=(-peak, peak) if row else (values.min(), values.max()),
                show=False,
            )
            if len(points) < 6:  # a field between so few electrodes would be made up
                image.set_visible(False)
                axes.scatter(*points.T, 120, image.to_rgba(values), edgecolors=INK, linewidths=0.4, zorder=3)
            if row in (0, len(rows) - 1):
                label = "dB from all windows" if row else "dB of 1 µV²/Hz"
                bar = figure.colorbar(
                    image, cax=axes.inset_axes((0.1, -0.1, 0.8, 0.06)), orientation="horizontal"
                )
                bar.set_label(label, size=8)
                bar.ax.tick_params(labelsize=8)
        column[0].set_title("{}, {} to {} Hz".format(band, *_BANDS_HZ[band]))
    for axes, (name, _) in zip(grid[:, 0], rows, strict=True):
        axes.set_ylabel(literal(name, 18))
    caption = "Power in each band." + " Below, each class less the mean of the classes." * (len(rows) > 1)
    return Figure("band_power_maps", figure, caption)


def _evoked(windows: Windows) -> Figure:
    geometry = windows.geometry
    info = mne.create_info(list(geometry.channels), geometry.sfreq, "eeg")
    means = _means(windows, lambda uv: uv, len(windows) ** 2)
    # Chosen without regard to class, or the channel would flatter the difference.
    largest = np.argsort(-np.concatenate(means).mean(axis=0).std(axis=1), kind="stable")[:4]
    evoked = {
        f"class {index}": [mne.EvokedArray(person * 1e-6, info, _start_s(windows)) for person in people]
        for index, people in enumerate(means)
    }
    figure = new_figure(7.8, 2.2 * -(-len(largest) // 2) + 0.4)
    for place, row in enumerate(largest, 1):
        axes = figure.add_subplot(-(-len(largest) // 2), 2, place)
        mne.viz.plot_compare_evokeds(
            evoked,
            picks=[row],
            axes=axes,
            colors={name: colour(index) for index, name in enumerate(evoked)},
            styles={name: {"linewidth": 0.9} for name in evoked},
            ci=_standard_error if min(map(len, means)) > 1 else False,
            title=literal(geometry.channels[row]),
            legend=False,
            show_sensors=False,
            truncate_xaxis=False,
            truncate_yaxis=False,
            show=False,
        )
    names = [literal(name, 24) for name in windows.classes]
    figure.legend(axes.lines[: len(names)], names, loc="outside upper center", ncols=4)
    caption = (
        "The channels with the largest response over all classes, with no baseline subtracted, and the "
        "standard error over people if there are several. A causal high-pass changes the shape of a response."
    )
    return Figure("evoked_responses", figure, caption)


def _standard_error(people: np.ndarray) -> np.ndarray:
    error = people.std(axis=0, ddof=1) / np.sqrt(len(people))
    return np.array([people.mean(axis=0) - error, people.mean(axis=0) + error])


def _scalograms(windows: Windows) -> Figure:
    geometry = windows.geometry
    length_s, width = geometry.n_samples / geometry.sfreq, min(geometry.n_samples, 64)
    highest_hz = min(40, geometry.sfreq / 2.5)
    hz = np.geomspace(min(max(3, 3 / length_s), highest_hz / 2), highest_hz, 32)
    transform = WaveletTransform("morlet", hz, geometry.sfreq, geometry.n_samples, width)

    def level(uv: np.ndarray) -> np.ndarray:
        return np.asarray(10 * np.log10(transform(torch.from_numpy(uv)).numpy() ** 2 + _TINY).mean(axis=1))

    images = np.array([people.mean(axis=0) for people in _means(windows, level, _WINDOWS)])
    inside_s = (np.arange(width) + 0.5) * length_s / width
    near_edge = np.minimum(inside_s, length_s - inside_s) < 1 / hz[:, None]
    images = np.ma.masked_where(np.broadcast_to(near_edge, images.shape), images)
    images, times_s = images - images.mean(axis=(0, 2), keepdims=True), _start_s(windows) + inside_s
    columns, peak = min(len(images), 4), max(np.abs(images).max(), 0.5)
    figure = new_figure(7.8, 2.4 * -(-len(images) // columns))
    for place, (name, image) in enumerate(zip(windows.classes, images, strict=True)):
        axes = figure.add_subplot(-(-len(images) // columns), columns, place + 1, yscale="log")
        mesh = axes.pcolormesh(times_s, hz, image, cmap="RdBu_r", vmin=-peak, vmax=peak, rasterized=True)
        ticks = [tick for tick in (4, 8, 13, 20, 30) if hz[0] <= tick <= hz[-1]]
        axes.set_yticks(ticks, map(str, ticks))
        axes.yaxis.set_minor_locator(NullLocator())
        axes.set(
            title=literal(name, 24), xlabel="Time (s)", ylabel="" if place % columns else "Frequency (Hz)"
        )
    figure.colorbar(mesh, ax=figure.axes, label="dB from the frequency's mean")
    caption = (
        "Morlet power, averaged over channels, against its mean over time and classes. The cycle next to "
        "each edge, where the wavelet reaches out of the window, is left blank."
    )
    return Figure("scalograms_by_class", figure, caption)
