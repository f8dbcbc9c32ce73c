"""Where released modules and names are now. Programs, configs and decoders reach them under the old paths.

The tables only grow. All paths are below `creativenet.`.
"""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any, ClassVar

# A released module -> the modules that hold its names, which are searched in this order. The released module
# itself may still exist.
MOVED: dict[str, tuple[str, ...]] = {
    "analyses.ensemble.alpha": ("analyses.ensemble.measures",),
    "analyses.ensemble.clocks": ("analyses.ensemble.takes",),
    "analyses.ensemble.conditions": ("analyses.ensemble.takes",),
    "analyses.ensemble.coupling": ("analyses.ensemble.measures",),
    "analyses.ensemble.doubts": ("analyses.ensemble.caveats",),
    "analyses.ensemble.figures": ("analyses.ensemble.report",),
    "analyses.ensemble.matching": ("analyses.ensemble.takes",),
    "analyses.ensemble.muscles": ("analyses.ensemble.measures",),
    "analyses.ensemble.preparation.blocks": ("analyses.ensemble.takes",),
    "analyses.ensemble.preparation.cleaning": ("analyses.ensemble.measuring",),
    "analyses.ensemble.scores": ("analyses.ensemble.players",),
    "analyses.listening.audio": ("analyses.listening.music",),
    "analyses.listening.clusters": ("analyses.listening.components",),
    "analyses.listening.contributors": ("analyses.listening.components",),
    "analyses.listening.decomposition": ("analyses.listening.components",),
    "analyses.listening.dipoles": ("analyses.listening.components",),
    "analyses.listening.electrodes": ("analyses.listening.statistics",),
    "analyses.listening.feature_table": ("analyses.listening.music",),
    "analyses.listening.features": ("analyses.listening.music",),
    "analyses.listening.figures": ("analyses.listening.report",),
    "analyses.listening.icasso": ("analyses.listening.components",),
    "analyses.listening.infomax": ("preprocessing.steps.infomax",),
    "analyses.listening.links": ("analyses.listening.statistics",),
    "analyses.listening.outcome": ("analyses.listening.results",),
    "analyses.listening.power": ("analyses.listening.listeners",),
    "analyses.listening.report.figures": ("analyses.listening.report",),
    "analyses.listening.report.tables": ("analyses.listening.results",),
    "analyses.listening.surrogates": ("analyses.listening.statistics",),
    "analyses.listening.synthesis": ("analyses.listening.simulation",),
    "analyses.listening.tables": ("analyses.listening.results",),
    "analyses.listening.verdict": ("analyses.listening.results",),
    "analyses.output": ("analyses.analysis",),
    "analyses.sources.cortex": ("analyses.sources.inverse",),
    "analyses.sources.drawing": ("analyses.sources.report",),
    "analyses.sources.forward": ("analyses.sources.inverse",),
    "analyses.sources.images": ("analyses.sources.report",),
    "analyses.sources.peaks": ("analyses.sources.contrast",),
    "analyses.sources.spectra": ("analyses.sources.inverse",),
    "analyses.sources.statistics": ("analyses.sources.contrast",),
    "cli.analyze": ("cli.commands.analyze",),
    "cli.audit": ("cli.commands.audit",),
    "cli.benchmark": ("cli.commands.benchmark",),
    "cli.cache": ("cli.commands.cache",),
    "cli.commands.results.audit": ("cli.commands.audit",),
    "cli.commands.results.compare": ("cli.commands.compare",),
    "cli.commands.results.curve": ("cli.commands.curve",),
    "cli.commands.results.runs": ("cli.commands.runs",),
    "cli.commands.study.download": ("cli.commands.download",),
    "cli.commands.study.inspect": ("cli.commands.inspect",),
    "cli.commands.study.simulate": ("cli.commands.simulate",),
    "cli.commands.system.cache": ("cli.commands.cache",),
    "cli.commands.system.doctor": ("cli.commands.doctor",),
    "cli.commands.system.findings": ("cli.commands.doctor",),
    "cli.compare": ("cli.commands.compare",),
    "cli.compose": ("config.compose", "config.stored"),
    "cli.curve": ("cli.commands.curve",),
    "cli.decoder_options": ("cli.options",),
    "cli.doctor": ("cli.commands.doctor",),
    "cli.download": ("cli.commands.download",),
    "cli.export": ("cli.commands.export",),
    "cli.feedback_options": ("cli.commands.stream",),
    "cli.folders": ("outputs",),
    "cli.inspect": ("cli.commands.inspect",),
    "cli.overrides": ("config.overrides",),
    "cli.predict": ("cli.commands.predict",),
    "cli.pretrain": ("cli.commands.pretrain",),
    "cli.rehearsal": ("cli.dry_run",),
    "cli.runs": ("cli.commands.runs",),
    "cli.score": ("cli.commands.score",),
    "cli.scores": ("cli.display",),
    "cli.simulate": ("cli.commands.simulate",),
    "cli.stream": ("cli.commands.stream",),
    "cli.stream_display": ("cli.display",),
    "cli.study_checks": ("cli.dry_run",),
    "cli.train": ("cli.commands.train", "experiment.launch", "config.compose"),
    "datamodules.bands": ("datamodules.representation",),
    "datamodules.draws": ("datamodules.module",),
    "datamodules.representation.tensors": ("datamodules.tensors",),
    "datamodules.sampling": ("datamodules.module",),
    "datamodules.wavelets": ("datamodules.scalogram",),
    "evaluation.across_runs.budgets": ("evaluation.comparison",),
    "evaluation.across_runs.listing": ("evaluation.listing",),
    "evaluation.across_runs.meta_analysis": ("evaluation.meta_analysis",),
    "evaluation.naming": ("evaluation.comparison",),
    "evaluation.protocols.bands": ("evaluation.protocols",),
    "evaluation.protocols.groupings": ("evaluation.protocols",),
    "experiment.engines": ("engines",),
    "experiment.engines.call": ("engines.call",),
    "experiment.engines.local": ("engines.local",),
    "experiment.engines.ray_cluster": ("engines.ray_cluster",),
    "experiment.engines.slurm": ("engines.slurm",),
    "experiment.engines.worker": ("engines.worker",),
    "experiment.exchangeability": ("experiment.audit.permutation",),
    "experiment.fold": ("experiment.fold_task",),
    "experiment.folder": ("experiment.run_folder", "config.stored"),
    "experiment.identity": ("experiment.run_folder", "config.stored"),
    "experiment.permutation": ("experiment.audit.permutation",),
    "experiment.progress": ("progress",),
    "experiment.recipe": ("experiment.plan",),
    "experiment.records": ("experiment.results",),
    "experiment.search.attempt": ("experiment.search.rounds",),
    "experiment.search.objective": ("experiment.search.space",),
    "experiment.search.sampling": ("experiment.search.rounds",),
    "experiment.search.section": ("experiment.search.trials",),
    "experiment.search.trial": ("experiment.search.trials",),
    "experiment.task": ("experiment.fold_task",),
    "files": ("code_identity",),
    "inference.allowed": ("inference.storage", "settings"),
    "inference.amplitude": ("inference.prediction",),
    "inference.annotations": ("inference.timeline",),
    "inference.calibration": ("inference.alignment",),
    "inference.card": ("inference.card",),
    "inference.container": ("inference.storage",),
    "inference.feedback.osc": ("inference.outlets",),
    "inference.feedback.outlets": ("inference.outlets",),
    "inference.feedback.page": ("inference.outlets",),
    "inference.feedback.report": ("inference.session",),
    "inference.feedback.rule": ("inference.feedback",),
    "inference.feedback.session": ("inference.session",),
    "inference.in_memory": ("recordings.from_mne",),
    "inference.live": ("inference.live",),
    "inference.lsl": ("inference.lsl",),
    "inference.outputs": ("outputs",),
    "inference.placing": ("inference.prediction",),
    "inference.predict.placing": ("inference.prediction",),
    "inference.predict.prediction": ("inference.prediction",),
    "inference.predict.timeline": ("inference.timeline",),
    "inference.prediction": ("inference.prediction",),
    "inference.replay": ("inference.export",),
    "inference.smoothing": ("inference.prediction",),
    "inference.storage.allowed": ("inference.storage",),
    "inference.storage.card": ("inference.card",),
    "inference.storage.container": ("inference.storage",),
    "inference.stream.cues": ("inference.cues",),
    "inference.stream.live": ("inference.live",),
    "inference.stream.lsl": ("inference.lsl",),
    "inference.stream.replay": ("inference.streaming",),
    "inference.stream.streaming": ("inference.streaming",),
    "inference.stream_channels": ("inference.lsl",),
    "inference.streaming": ("inference.streaming",),
    "inference.timeline": ("inference.timeline",),
    "models.classical.covariance.geometry": ("models.classical.covariance",),
    "models.classical.ensembles": ("models.classical.estimators",),
    "models.classical.feature_lstm": ("models.classical.estimators",),
    "models.classical.hemispheres": ("models.classical.divergence",),
    "models.classical.kernel_bayes": ("models.classical.estimators",),
    "models.classical.regressor": ("models.classical.classifier",),
    "models.classical.segments": ("models.classical.divergence",),
    "models.classical.tangent": ("models.classical.covariance",),
    "models.contract": ("models.selection",),
    "models.networks.attribution": ("models.networks.fitted",),
    "models.networks.by_name": ("models.networks.external",),
    "models.networks.contrastive": ("models.networks.training.contrastive",),
    "models.networks.devices": ("models.networks.training.devices",),
    "models.networks.head": ("models.networks.transfer",),
    "models.networks.lightning_module": ("models.networks.training.lightning_module",),
    "models.networks.linear_probe": ("models.networks.transfer",),
    "models.networks.loop": ("models.networks.training.loop",),
    "models.networks.training.ratings": ("models.networks.training.lightning_module",),
    "models.networks.training.step_log": ("models.networks.training.callbacks",),
    "preprocessing.amplitude": ("preprocessing.steps.amplitude",),
    "preprocessing.asr": ("preprocessing.steps.asr",),
    "preprocessing.bad_channels": ("preprocessing.steps.bad_channels",),
    "preprocessing.blinks": ("preprocessing.steps.ica",),
    "preprocessing.cleaned": ("preprocessing.cache",),
    "preprocessing.duplicates": ("preprocessing.checks",),
    "preprocessing.electrodes": ("preprocessing.step",),
    "preprocessing.filters": ("preprocessing.steps.filters",),
    "preprocessing.findings": ("preprocessing.checks",),
    "preprocessing.hashes": ("preprocessing.cache",),
    "preprocessing.ica": ("preprocessing.steps.ica",),
    "preprocessing.iclabel": ("preprocessing.steps.ica",),
    "preprocessing.interpolation": ("preprocessing.steps.bad_channels",),
    "preprocessing.ocular": ("preprocessing.steps.ocular",),
    "preprocessing.progress": ("progress",),
    "preprocessing.reference": ("preprocessing.steps.reference",),
    "preprocessing.resampling": ("preprocessing.steps.resampling",),
    "preprocessing.spans": ("preprocessing.step",),
    "preprocessing.steps.causal_asr": ("preprocessing.steps.asr",),
    "preprocessing.steps.gate": ("preprocessing.steps.amplitude",),
    "preprocessing.steps.ica.iclabel": ("preprocessing.steps.iclabel",),
    "preprocessing.steps.ica.infomax": ("preprocessing.steps.infomax",),
    "preprocessing.study": ("preprocessing.load",),
    "preprocessing.together": ("preprocessing.harmonise",),
    "recordings.bids": ("recordings.layouts.bids",),
    "recordings.channels.codes": ("recordings.channels",),
    "recordings.channels.naming": ("recordings.naming",),
    "recordings.channels.positions": ("recordings.positions",),
    "recordings.channels.selection": ("recordings.channels",),
    "recordings.channels.triggers": ("recordings.triggers",),
    "recordings.channels.units": ("recordings.units",),
    "recordings.companions": ("recordings.sidecars",),
    "recordings.decoding": ("recordings.tables",),
    "recordings.event_tables": ("recordings.events",),
    "recordings.events": ("recordings.triggers",),
    "recordings.folders": ("recordings.layouts.folders",),
    "recordings.formats.delimited": ("recordings.formats.text",),
    "recordings.head": ("recordings.head_model",),
    "recordings.inspection.overview": ("recordings.inspection",),
    "recordings.inspection.suggestion": ("recordings.inspection",),
    "recordings.layouts.paths": ("recordings.layouts.folders",),
    "recordings.manifest": ("recordings.layouts.manifest",),
    "recordings.overview": ("recordings.inspection",),
    "recordings.paths": ("recordings.layouts.folders",),
    "recordings.positions": ("recordings.positions",),
    "recordings.simulation.caps": ("recordings.simulation.papers",),
    "recordings.simulation.improv": ("recordings.simulation.papers",),
    "recordings.simulation.noise": ("recordings.simulation.person",),
    "recordings.simulation.paradigm": ("recordings.simulation.planting",),
    "recordings.simulation.pitch": ("recordings.simulation.papers",),
    "recordings.simulation.shemyakina": ("recordings.simulation.papers",),
    "recordings.suggestion": ("recordings.inspection",),
    "recordings.tables.encodings": ("recordings.tables",),
    "recordings.text_columns": ("recordings.formats.text.columns",),
    "recordings.text_layout": ("recordings.formats.text.layout",),
    "recordings.text_signals": ("recordings.formats.text.signals",),
    "recordings.units": ("recordings.units",),
    "report.charts": ("report.figures.charts",),
    "report.exhibits": ("report.figures.exhibits",),
    "report.figures.ratings": ("report.figures.charts",),
    "report.figures.timeline": ("report.figures.charts",),
    "report.latex": ("report.comparison",),
    "report.protocols.bands": ("report.people",),
    "report.protocols.components": ("report.cleaning",),
    "report.protocols.groupings": ("report.groupings",),
    "report.protocols.people": ("report.people",),
    "report.ratings": ("report.scores",),
    "report.scalp": ("report.figures.scalp",),
    "report.style": ("report.figures.style",),
    "report.timeline": ("report.figures.charts",),
    "report.trials": ("report.cleaning",),
    "splits.ordering": ("splits.split",),
    "splits.subject_kfold": ("splits.leave_one_out",),
    "splits.unseen": ("splits.leave_one_out",),
    "windows.facts": ("windows.metadata",),
    "windows.maps": ("windows.table",),
    "windows.rejection": ("windows.accounting",),
    "windows.selection": ("windows.metadata",),
    "windows.spelling": ("windows.metadata",),
}
RENAMED = {
    "analyses.analysis.Job": "analyses.analysis.AnalysisJob",
    "analyses.ensemble.measuring.Task": "analyses.ensemble.measuring.TakeTask",
    "analyses.listening.outcome.Outcome": "analyses.listening.results.ListeningResults",
    "analyses.sources.contrast.Task": "analyses.sources.contrast.SubjectTask",
    "datamodules.epochs.CLIP": "datamodules.tensors.CLIP",
    "datamodules.epochs.TimeSeries": "datamodules.tensors.TimeSeries",
    "datamodules.inputs.Representation": "datamodules.tensors.Representation",
    "experiment.audit.judgement.Findings": "experiment.audit.judgement.Evidence",
    "experiment.engines.call.Outcome": "engines.call.Reply",
    "experiment.fold.FoldTask": "experiment.fold_task.with_trials",
    "experiment.task.Share": "experiment.fold_task.FoldTask",
    "preprocessing.progress.progress": "progress.counting",
    "recordings.simulation.paradigm.Recording": "recordings.simulation.paradigm.SimulatedRecording",
}

_ROOT = "creativenet."
_CHANGED = {*MOVED, *(name.rpartition(".")[0] for name in RENAMED)}


def current_name(name: str) -> str:
    """Today's dotted name of a class or function. A name that never moved is returned as it is."""
    module, _, attribute = name.rpartition(".")
    places = _places(module, attribute) if name.startswith(_ROOT) else []
    return f"{places[0][0].__name__}.{places[0][1]}" if places else name


def install() -> None:
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


def _places(module: str, attribute: str) -> list[tuple[ModuleType, str]]:
    old = module.removeprefix(_ROOT)
    if renamed := RENAMED.get(f"{old}.{attribute}"):
        home, _, attribute = renamed.rpartition(".")
    homes = [importlib.import_module(_ROOT + name) for name in ([home] if renamed else MOVED.get(old, ()))]
    return [(home, attribute) for home in homes if attribute in vars(home)]


def _forward(module: str, attribute: str) -> Any:
    if attribute[:2] == "__" or not (places := _places(module, attribute)):
        raise AttributeError(f"module '{module}' has no attribute '{attribute}'")
    return getattr(*places[0])


class _Gone(ModuleType):
    """Stands for a module that no longer exists. Setting a name sets it where the code now reads it."""

    _replaced: ClassVar[dict[tuple[ModuleType, str], Any]] = {}

    def __getattr__(self, attribute: str) -> Any:
        return dir(self) if attribute == "__all__" else _forward(self.__name__, attribute)

    def __setattr__(self, attribute: str, value: Any) -> None:
        own = attribute[:2] == "__" or isinstance(value, _Gone)
        if not (places := [] if own else _places(self.__name__, attribute)):
            super().__setattr__(attribute, value)
        for home, name in places:
            self._replaced.setdefault((home, name), getattr(home, name))
            setattr(home, name, value)

    def __delattr__(self, attribute: str) -> None:
        """Brings the original back: pytest and unittest.mock undo a patch by deleting it."""
        if not (places := [one for one in _places(self.__name__, attribute) if one in self._replaced]):
            super().__delattr__(attribute)
        for home, name in places:
            setattr(home, name, self._replaced.pop((home, name)))

    def __dir__(self) -> list[str]:
        old = self.__name__.removeprefix(_ROOT)
        names = {name for home in MOVED[old] for name in vars(importlib.import_module(_ROOT + home))}
        names |= {name.rpartition(".")[2] for name in RENAMED if name.rpartition(".")[0] == old}
        return sorted(name for name in names if name[0] != "_")


class _Forwarding(SourceFileLoader):
    """Loads a module that still exists, and has lost some of its names."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_forward, module.__name__)


class _Finder:
    @classmethod
    def find_spec(cls, name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_ROOT) or name.removeprefix(_ROOT) not in _CHANGED:
            return None
        # A folder that holds only a stale __pycache__ has no origin.
        if (spec := PathFinder.find_spec(name, path)) and spec.origin:
            spec.loader = _Forwarding(name, spec.origin)
            return spec
        is_package = any(f"{_ROOT}{old}".startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, cls, is_package=is_package)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> ModuleType:
        return _Gone(spec.name)

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        pass
