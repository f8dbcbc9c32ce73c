"""Everything that the analysis found, as its tables and its report need it."""

from dataclasses import dataclass

import pandas as pd

from creativenet.analyses.listening.components import Components
from creativenet.analyses.listening.contributors import Cluster
from creativenet.analyses.listening.decomposition import Decomposition
from creativenet.analyses.listening.listeners import Bands, Listener
from creativenet.analyses.listening.music import Music
from creativenet.analyses.listening.settings import ClusterSettings, IcaSettings, SurrogateSettings
from creativenet.analyses.listening.statistics import Electrodes
from creativenet.preprocessing.cleaned import CleanStudy


@dataclass(frozen=True)
class ListeningResults:
    study: CleanStudy
    music: Music
    source: str  # the name of the audio file or table
    between_features: pd.DataFrame
    listeners: list[Listener]
    electrodes: Electrodes
    decompositions: list[Decomposition]
    components: Components
    clusters: list[Cluster]
    bands: Bands
    ica: IcaSettings
    clustering: ClusterSettings
    surrogates: SurrogateSettings

    @property
    def subjects(self) -> list[str]:
        return [listener.subject for listener in self.listeners]

    @property
    def notable(self) -> list[Cluster]:
        """The clusters that pass the paper's rule or the surrogate test, most contributors first."""
        passed = [cluster for cluster in self.clusters if cluster.of_interest or cluster.significant]
        return sorted(passed, key=lambda cluster: -cluster.counts[0])

    def peak_channel(self, cluster: Cluster) -> str:
        return self.study.channels[abs(cluster.mean_map).argmax()]
