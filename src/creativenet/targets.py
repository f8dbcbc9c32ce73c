"""The classes that a config names as `_target_: creativenet.NAME`, and the module that holds each.

Only the last word of a target counts, so an import path in a user's file holds wherever the class has gone.
Stored runs and decoders hold these names: a class may move, and must keep its name.
"""

_CLASSES_BY_MODULE = {
    "analyses.ensemble.analysis": "Ensemble",
    "analyses.listening.analysis": "Listening",
    "analyses.listening.simulation": "Concert",
    "analyses.sources.analysis": "Sources",
    "datamodules.epochs": "Epochs",
    "datamodules.scalogram": "Scalogram",
    "datamodules.scalogram_planes": "ScalogramPlanes",
    "datamodules.stft_bands": "StftBands",
    "engines.local": "Local",
    "engines.ray_cluster": "Ray",
    "engines.slurm": "Slurm",
    "experiment.loggers": "Logger",
    "experiment.optuna_search": "Optuna",
    "experiment.search": "Search",
    "experiment.wandb_runs": "Wandb",
    "models.blend": "Blend",
    "models.classical.classifier": "TunedRidge",
    "models.classical.covariance": "Samples TangentSpace",
    "models.classical.divergence": "Divergence",
    "models.classical.estimators": "BoostedTrees FeatureLstm KernelNaiveBayes RandomSubspace",
    "models.classical.features": "BandPower PrincipalComponents",
    "models.classical.pipeline": "Classical",
    "models.classical.spatial_filters": "Csp XdawnTangent",
    "models.classical.spectrum": "SpectralPeaks SpectralShape",
    "models.contract": "Elsewhere",
    "models.networks.eegnet": "EegNet",
    "models.networks.external": "Braindecode OwnNetwork",
    "models.networks.logpower": "LogPowerNet",
    "models.networks.lstm": "Lstm",
    "models.networks.resnet": "ResNet",
    "models.training": "TrainerSettings",
    "preprocessing.steps.amplitude": "AmplitudeGate AmplitudeLimit",
    "preprocessing.steps.asr": "Asr CausalAsr",
    "preprocessing.steps.bad_channels": "FlatChannels Interpolate RansacChannels UncorrelatedChannels",
    "preprocessing.steps.broken_channels": "BrokenChannels",
    "preprocessing.steps.filters": "BandPass Notch",
    "preprocessing.steps.ica": "BlinkIca BrainIca",
    "preprocessing.steps.ocular": "OcularRegression",
    "preprocessing.steps.reference": "Reference",
    "preprocessing.steps.resampling": "Resample",
    "recordings.datasets.moabb": "Moabb",
    "recordings.datasets.openneuro": "FilmMusic Meditation OpenNeuro",
    "recordings.datasets.physionet": "Eegmat Eegmmidb",
    "recordings.simulation.papers": "Improv Pitch Proverbs Story Viart",
    "recordings.simulation.quartet": "Quartet",
    "recordings.study": "DataSettings",
    "splits.alignment": "Alignment OnCalibration Transductive",
    "splits.grouped": "GroupKFold Transfer",
    "splits.leave_one_out": (
        "Calibrated LeaveOneRecordingOut LeaveOneSessionOut LeaveOneSubjectOut SubjectKFold"
    ),
    "splits.shuffled": "Pooled Shuffled",
    "splits.split": "Split",
    "splits.temporal": "Chronological WithinSubject",
}
MODULES = {name: module for module, names in _CLASSES_BY_MODULE.items() for name in names.split()}


def class_name(target: object) -> str | None:
    """Which of the classes above `target` names, if any."""
    words = str(target).replace(":", ".").split(".")
    return words[-1] if words[0] == "creativenet" and words[-1] in MODULES else None


def module_of(target: object) -> str | None:
    """The module below `creativenet` that holds `target`, if it is one of the above. Nothing is imported."""
    return MODULES.get(class_name(target) or "")


def short_target(target: str) -> str:
    """`target` as a stored config spells it."""
    return f"creativenet.{name}" if (name := class_name(target)) else target
