"""`creativenet doctor --train`: every shipped network through a short run on this machine's device.

Each is trained on a simulated study in the default precision, with clipping and augmentation. The run is
interrupted, continued and exported. The decoder then works on the CPU in float32, and must give the
probabilities that the run got on the device.
"""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer

import creativenet
from creativenet.engines.call import environment
from creativenet.errors import UserError

NETWORKS = {
    "resnet18, scalogram": ["model=resnet18", "model.pretrained=false", "datamodule.size_px=128"],
    "resnet18, planes": ["model=resnet18", "datamodule=scalogram_planes"],
    "resnet50, scalogram": ["model=resnet50", "model.pretrained=false", "datamodule.size_px=128"],
    "eegnet, epochs": ["model=eegnet"],
    "logpower_net, epochs": ["model=logpower_net"],
    "braindecode, epochs": ["model=braindecode"],
    "lstm, stft_bands": ["model=lstm"],
    "lstm, epochs": ["model=lstm", "datamodule=epochs"],
}
TOLERANCE = 1e-3  # in a probability. Rounding in float32 stays far below it, and TF32 does not
_STEPS, _BATCH = 4, 16
_STUDY = ["data=story", "data.simulation.subjects=1", "data.simulation.sfreq_hz=125", "data.windows.step_s=4"]
_TRAINING = [
    "split=chronological",
    "baseline=null",
    "trainer=default",
    "trainer.max_epochs=2",
    f"trainer.draws_per_epoch={_STEPS * _BATCH}",
    f"trainer.batch_size={_BATCH}",
    "trainer.checkpoint_every_s=0",
    "trainer.gradient_clip_val=1",
    "trainer.augment=[noise,time_mask]",
]


class Probe(Callback):
    """Interrupts a fit once, before its second epoch, and notes when each step ends."""

    epochs: ClassVar[list[int]] = []
    times: ClassVar[list[float]] = []

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.epochs.append(trainer.current_epoch)
        self.times.clear()
        if self.epochs == [0, 1]:
            raise _Interruption

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        next(module.parameters()).sum().item()  # waits for the device
        self.times.append(time.perf_counter())


class _Interruption(Exception):
    """Stands for Ctrl-C, which must still stop the check itself."""


def check_training() -> Iterator[tuple[str, str, str | None]]:
    """For each network and for a sweep: its name, what was measured, and what went wrong."""
    with tempfile.TemporaryDirectory() as place, environment({"CREATIVENET_CACHE": f"{place}/cache"}):
        for number, name in enumerate([*NETWORKS, "sweep"]):
            folder, said = Path(place, str(number)), io.StringIO()
            try:
                with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
                    result = _network(NETWORKS[name], folder) if name in NETWORKS else _sweep(folder)
            except Exception as error:  # whatever a driver or a library raises is the finding
                last = said.getvalue().strip().rpartition("\n")[2]
                yield name, "failed", f"{name}: {type(error).__name__}: {error} Its last message: {last}"
            else:
                yield name, result, None


def _network(words: list[str], folder: Path) -> str:
    probe = f"+callbacks.probe._target_={__name__}.Probe"
    words = [*_STUDY, *_TRAINING, *words, probe, f"output_dir={folder.as_posix()}"]
    Probe.epochs.clear()
    with contextlib.suppress(_Interruption):
        creativenet.train(*words)
    run = creativenet.train(*words)
    if Probe.epochs != [0, 1, 1]:
        raise UserError(f"The run did not continue from its checkpoint: it began the epochs {Probe.epochs}.")
    speed = _BATCH / np.median(np.diff(Probe.times))

    creativenet.export(run, folder / "fold.decoder", fold=0)
    (recording,) = folder.parent.glob("cache/simulated/*/*.edf")
    on_cpu = creativenet.load_decoder(folder / "fold.decoder").predict(recording, markers=True)
    columns = [name for name in run.predictions if name.startswith("p_")]
    on_cpu = on_cpu.set_index("onset_s").loc[run.predictions["onset_s"], columns]
    gap = np.abs(on_cpu.to_numpy(float) - run.predictions[columns].to_numpy(float)).max()
    if not gap <= TOLERANCE:
        raise UserError(f"The decoder's probabilities on the CPU differ from the run's by {gap:.2g}.")
    hardware = run.metrics["hardware"]
    return (
        f"{speed:7.0f} windows/s on {hardware['device']} in {hardware['precision']}; CPU agrees to {gap:.0e}"
    )


def _sweep(folder: Path) -> str:
    from creativenet.cli.multirun import multirun

    search = ["search=optuna", "search.n_trials=2", "engine.workers=2"]
    words = [
        *_STUDY,
        *_TRAINING,
        "model=logpower_net",
        "seed=0,1",
        *search,
        f"output_dir={folder.as_posix()}",
    ]
    if multirun(words, None):
        raise UserError("A job failed.")
    return "two runs with a search each, on two workers"
