"""The CSV tables, and the summary that goes into results.json."""

from typing import Any

import numpy as np
import pandas as pd

from creativenet.analyses.listening.contributors import Cluster
from creativenet.analyses.listening.results import ListeningResults

_LINK_COLUMNS = ["cluster", "subject", "component", "feature", "band", "r", "threshold", "significant"]
_CLUSTER_COLUMNS = (
    *("cluster", "peak_channel", "maps", "subjects", "contributors", "expected", "p", "p_corrected"),
    *("of_interest", "significant", "band", "feature", "mean_r", "map_r_mean", "map_r_sd"),
)


def all_tables(outcome: ListeningResults) -> dict[str, pd.DataFrame]:
    channels, clusters = list(outcome.study.channels), outcome.clusters
    components, maps = outcome.components.table.copy(), outcome.components.maps.copy()
    components["cluster"], components["follows_music"] = (
        pd.Series(pd.NA, components.index, dtype="Int64"),
        False,
    )
    for cluster in clusters:
        components.loc[cluster.rows, "cluster"] = cluster.number
        components.loc[cluster.rows, "follows_music"] = cluster.follows
        maps[cluster.rows] = cluster.maps
    summary = pd.DataFrame([cluster_row(outcome, cluster) for cluster in clusters], columns=_CLUSTER_COLUMNS)
    mean_maps = pd.DataFrame([cluster.mean_map for cluster in clusters], columns=channels)
    return {
        "features": outcome.music.table(),
        "feature_pairs": outcome.between_features,
        "hearings": hearings(outcome),
        "electrode_links": outcome.electrodes.links.table,
        "components": components,
        "component_maps": components[["subject", "component"]].join(
            pd.DataFrame(maps, columns=channels).round(4)
        ),
        "component_links": _stacked([cluster.links.assign(cluster=cluster.number) for cluster in clusters]),
        "clusters": summary,
        "cluster_maps": summary[["cluster"]].join(mean_maps.round(4)),
        "contributors": _stacked(
            [cluster.contributions.assign(cluster=cluster.number) for cluster in clusters]
        ).drop(columns="significant"),
    }


def results(outcome: ListeningResults) -> dict[str, Any]:
    music, components, links = outcome.music, outcome.components.table, outcome.electrodes.links
    return {
        "music": {
            "source": outcome.source,
            "features": music.names,
            "frames": len(music.onsets_s),
            "frames_left_out": music.left_out,
            "key": music.key,
        },
        "subjects": {row.pop("subject"): row for row in subjects(outcome).to_dict("records")},
        "electrodes": {
            "contributors": links.contributors[0],
            "p": np.mean(links.contributors >= links.contributors[0]),
        },
        "components": {
            "count": len(components),
            "kept": components["kept"].sum(),
            "iq": _spread(components["iq"]),
            "residual_variance": _spread(components["residual_variance"]),
        },
        "clusters": [
            {
                **cluster_row(outcome, cluster),
                "map": dict(zip(outcome.study.channels, cluster.mean_map, strict=True)),
            }
            for cluster in outcome.clusters
        ],
    }


def cluster_row(outcome: ListeningResults, cluster: Cluster) -> dict[str, Any]:
    link, map_r = cluster.main_link, cluster.map_r
    return {
        "cluster": cluster.number,
        "peak_channel": outcome.peak_channel(cluster),
        "maps": len(cluster.rows),
        "subjects": cluster.links["subject"].nunique(),
        "contributors": cluster.counts[0],
        "expected": cluster.counts[1:].mean(),
        "p": cluster.p,
        "p_corrected": cluster.p_corrected,
        "of_interest": cluster.of_interest,
        "significant": cluster.significant,
        "band": next(iter(link["band"]), None),
        "feature": next(iter(link["feature"]), None),
        "mean_r": link["r"].mean(),
        "map_r_mean": map_r.mean(),
        "map_r_sd": map_r.std(ddof=1) if len(map_r) > 1 else np.nan,
    }


def hearings(outcome: ListeningResults) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "subject": listener.subject,
            "recording": hearing.recording.name,
            "music_onset_s": hearing.onset_s,
            "recording_s": hearing.recording.n_samples / outcome.study.sfreq,
            "frames_used": len(hearing.frames),
            "frames_not_recorded": hearing.missing,
            "frames_bad": hearing.bad,
        }
        for listener in outcome.listeners
        for hearing in listener.hearings
    )


def subjects(outcome: ListeningResults) -> pd.DataFrame:
    own = outcome.components.table.groupby("subject", sort=False)
    return pd.DataFrame(
        {
            "rank": [found.rank for found in outcome.decompositions],
            "components": own.size(),
            "median_iq": own["iq"].median(),
            "median_residual_variance": own["residual_variance"].median(),
            "kept": own["kept"].sum(),
        }
    ).reset_index()


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return (pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()).reindex(columns=_LINK_COLUMNS)


def _spread(values: pd.Series) -> dict[str, float]:
    names = ("min", "q25", "median", "q75", "max")
    return dict(zip(names, np.percentile(values, [0, 25, 50, 75, 100]), strict=True))
