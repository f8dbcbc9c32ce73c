"""`analysis=listening`, from files to findings."""

from dataclasses import dataclass, field
from pathlib import Path

from creativenet.analyses.analysis import Analysis, AnalysisJob, Findings, without_copies
from creativenet.analyses.listening import report, results
from creativenet.analyses.listening.components import (
    ClusterSettings,
    IcaSettings,
    decompose,
    describe_components,
    find_clusters,
    placed_channels,
)
from creativenet.analyses.listening.listeners import (
    MusicTest,
    SurrogateSettings,
    check_bands,
    find_listeners,
    link_electrodes,
)
from creativenet.analyses.listening.music import (
    FrameSettings,
    Music,
    MusicSettings,
    describe_file,
    find_audio,
    read_features,
    select,
)
from creativenet.analyses.listening.results import ListeningResults, caveats, verdict
from creativenet.errors import UserError
from creativenet.files import file_sha256
from creativenet.preprocessing.load import clean_study
from creativenet.preprocessing.steps import describe_steps
from creativenet.recordings.layouts import find_study
from creativenet.settings import NonNegative, Positive


@dataclass(frozen=True)
class Listening(Analysis):
    name = "listening"

    music: MusicSettings = field(default_factory=MusicSettings)
    """The piece, its features and its onset."""
    frames: FrameSettings = field(default_factory=FrameSettings)
    """The frames in which features and EEG power are measured."""
    bands: dict[str, tuple[NonNegative, Positive]] = field(
        default_factory=lambda: {"theta": (4.0, 8.0), "alpha": (8.0, 13.0)}
    )
    """The bands whose power is correlated with the music, each as `name: [low, high]` in Hz. The upper edge
    is not included.
    """
    ica: IcaSettings = field(default_factory=IcaSettings)
    """Each subject's repeated ICA (ICASSO)."""
    clusters: ClusterSettings = field(default_factory=ClusterSettings)
    """Which components are kept, and how their maps are clustered."""
    surrogates: SurrogateSettings = field(default_factory=SurrogateSettings)
    """The Monte Carlo test."""

    def __post_init__(self) -> None:
        if not self.bands:
            raise UserError(
                "analysis.bands is empty. Name at least one, as in 'analysis.bands={alpha:[8,13]}'."
            )

    def run(self, job: AnalysisJob) -> Findings:
        if (
            (self.music.audio or self.music.table)
            and not (job.data.root or job.data.manifest)
            and job.data.simulation
        ):
            raise UserError(
                "analysis.music names a file, but data.root is not set, and simulated listeners hear only "
                "the simulator's own music. Set data.root to the recordings that go with the file."
            )
        files = find_study(job.data)
        # The music first: its mistakes are found in seconds, and cleaning may take minutes.
        source, music = self._read_music(files.root, job.data.read.encoding)
        study = without_copies(clean_study(files, job.data.read, job.steps, job.data.skip_bad_files))
        placed_channels(study)
        check_bands(self.bands, study.sfreq, music.frame_s)
        listeners, timing = find_listeners(study, music, self.music)

        test = MusicTest(music, list(self.bands), self.surrogates, job.seed)
        decompositions = decompose(listeners, study.sfreq, self.ica, job.engine, job.seed)
        components = describe_components(study, listeners, decompositions, self.bands, self.clusters)
        outcome = ListeningResults(
            study=study,
            music=music,
            source=source.name,
            between_features=test.between_features(),
            listeners=listeners,
            electrodes=link_electrodes(study, listeners, self.bands, test, len(music.onsets_s)),
            decompositions=decompositions,
            components=components,
            clusters=find_clusters(components, test, self.clusters),
            bands=self.bands,
            ica=self.ica,
            clustering=self.clusters,
            surrogates=self.surrogates,
        )
        inputs = {source.name: file_sha256(source), **{item.name: item.sha256 for item in study.recordings}}
        return Findings(
            title="EEG and the music that was playing",
            verdict=verdict(outcome),
            simulated=study.simulated,
            results={**results.results(outcome), "inputs": inputs},
            tables=results.all_tables(outcome),
            sections=report.sections(outcome, describe_steps(job.steps)),
            caveats=[*study.caveats, *timing, *caveats(outcome)],
        )

    def _read_music(self, root: Path, encoding: str | None) -> tuple[Path, Music]:
        names = self.music.features and tuple(name.lower() for name in self.music.features)
        if self.music.table:
            path = _locate("table", self.music.table, root)
            music = read_features(path, self.frames, names, encoding)
        else:
            path = _locate("audio", self.music.audio, root) if self.music.audio else find_audio(root)
            music = describe_file(path, self.frames)
        return path, select(music, names, path)


def _locate(key: str, written: str, root: Path) -> Path:
    for path in (Path(written).expanduser(), root / written):
        if path.is_file():
            return path
    raise UserError(f"analysis.music.{key}={written} is not a file, here or in {root}. Check the path.")
