"""Where in the brain two classes differ in band power (Sasaki et al. 2019).

Warns
-----
subjects_left_out
    Some people have no clean window of one of the two classes.
no_test
    One person with a single block of a class allows no test. The maps are descriptive.
too_few_for_test
    No p-value can reach `analysis.significance`. Add people, or blocks.
one_subject
    The test shuffles one person's trials, and speaks for that person only.
filtered_band
    A band reaches beyond the band-pass. Widen the filter, or leave the band out.
no_artefact_removal
    No cleaning step removes artefacts, so eyes and muscles are mapped onto the cortex too. Add
    `preprocess=sasaki`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from creativenet.analyses.analysis import Analysis, AnalysisJob, Findings, without_copies
from creativenet.analyses.sources import report
from creativenet.analyses.sources.contrast import (
    Contrast,
    Maps,
    MaxTest,
    SubjectTask,
    find_peaks,
    label_shuffle_test,
    segment_length,
    sign_flip_test,
    subject_contrast,
)
from creativenet.analyses.sources.inverse import (
    Inverse,
    InverseSettings,
    band_weights,
    check_bands,
    hemispheres,
)
from creativenet.analyses.sources.report import write_images
from creativenet.caveats import Caveat
from creativenet.errors import UserError, nearest
from creativenet.preprocessing.load import load_study
from creativenet.preprocessing.steps import Step
from creativenet.preprocessing.steps.amplitude import AmplitudeLimit
from creativenet.settings import Count, Fraction, Positive
from creativenet.windows import Windows, study_windows


@dataclass(frozen=True)
class Sources(Analysis):
    name = "sources"

    bands: dict[str, tuple[float, float]]
    """Each as `name: [low, high]` in Hz, as in `{alpha:[8,12]}`. Edges are included, and spectra have a
    resolution of 0.5 Hz.
    """
    contrast: tuple[str, ...] | None = None
    """`[A,B]` maps class A minus class B. `null` takes the two classes in their order."""
    randomisations: Count = 5000
    """Sign flips or label shuffles of the test. Where there are no more possible ones, all are tried."""
    significance: Fraction = 0.05
    """The level of the two-tailed test, corrected over all sources and bands at once."""
    peak_distance_mm: Positive = 30.0
    """The least distance between two listed peaks of one sign."""
    peaks_per_band: Count = 12
    """The most peaks listed for a band. The report counts those left out."""
    inverse: InverseSettings = field(default_factory=InverseSettings)
    """The head model and regularisation."""
    min_peak_fraction: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Leave out the peaks below this fraction of the band's largest difference in power."""

    def __post_init__(self) -> None:
        check_bands(self.bands, "analysis.bands")
        if self.contrast is not None and not len(self.contrast) == len(set(self.contrast)) == 2:
            raise UserError("analysis.contrast takes two different classes, as in 'analysis.contrast=[A,B]'.")

    def run(self, job: AnalysisJob) -> Findings:
        hemispheres()  # a missing extra should not wait for the cleaning
        study = without_copies(load_study(job.data, job.steps))
        inverse = self.inverse.build(study.channels, study.positions)
        windows = study_windows(study, job.data)
        if windows.targets is not None:
            raise UserError(
                "A source map contrasts two classes. Replace data.regression with data.thresholds."
            )
        classes = self._classes(windows.classes)
        contrasts = self._contrasts(job, windows, classes, inverse)
        maps = Maps(
            classes,
            self.bands,
            inverse.mni_mm,
            change_db=np.mean([contrast.change_db for contrast in contrasts], axis=0),
            difference=np.median([contrast.difference for contrast in contrasts], axis=0),
            test=self._test(contrasts, np.random.default_rng(job.seed)),
            significance=self.significance,
        )
        peaks = find_peaks(maps, self.peak_distance_mm, self.peaks_per_band, self.min_peak_fraction)
        subjects = _subject_table(maps, contrasts, peaks)
        _write_images(job, maps)
        return Findings(
            f"Source maps: {classes[0]} against {classes[1]}",
            report.verdict(maps, peaks, len(contrasts)),
            study.simulated,
            results=_results(maps, contrasts, peaks),
            tables={"peaks": peaks, "subjects": subjects, "sources": maps.table()},
            sections=report.sections(maps, peaks, subjects, windows, inverse, job.steps),
            caveats=[
                *study.caveats,
                *inverse.caveats,
                *_caveats(maps, contrasts, windows),
                *_cleaning_caveats(maps, job.steps, study.simulated),
            ],
        )

    def _classes(self, known: Sequence[str]) -> tuple[str, str]:
        chosen = self.contrast or known
        if len(chosen) != 2:
            raise UserError(
                f"A source map compares two classes, and the data have {len(known)}: {', '.join(known)}. "
                f"Choose two, as in 'analysis.contrast=[{known[0]},{known[1]}]'."
            )
        for name in chosen:
            if name not in known:
                raise UserError(
                    f"analysis.contrast names '{name}', which is no class. {nearest(name, known)}"
                )
        return chosen[0], chosen[1]

    def _contrasts(
        self, job: AnalysisJob, windows: Windows, classes: tuple[str, str], inverse: Inverse
    ) -> list[Contrast]:
        weights = band_weights(self.bands, segment_length(windows), windows.study.sfreq, "analysis.bands")
        by_subject = windows.by_subject(np.flatnonzero(windows.table["label"].isin(classes)))
        complete = {name: rows for name, rows in by_subject.items() if len(set(windows.labels[rows])) == 2}
        if not complete:
            raise UserError(
                f"No subject has windows of both '{classes[0]}' and '{classes[1]}', and classes are compared "
                "within people. Check the manifest's subject column, and data.classes."
            )
        tasks = [
            SubjectTask(
                subject, windows.subset(rows), classes[0], weights, inverse, keep_trials=len(complete) == 1
            )
            for subject, rows in complete.items()
        ]
        done = {contrast.subject: contrast for contrast in job.map(subject_contrast, tasks, "Source power")}
        return [done[subject] for subject in complete]

    def _test(self, contrasts: Sequence[Contrast], rng: np.random.Generator) -> MaxTest | None:
        """Across people; for one person, across trials, if each class has more than one."""
        if len(contrasts) > 1:
            return sign_flip_test(np.array([each.change_db for each in contrasts]), self.randomisations, rng)
        trials_db, in_first = contrasts[0].trials_db, contrasts[0].in_first
        if trials_db is None or min(in_first.sum(), (~in_first).sum()) < 2:
            return None
        return label_shuffle_test(trials_db, in_first, self.randomisations, rng)


def _subject_table(maps: Maps, contrasts: Sequence[Contrast], peaks: pd.DataFrame) -> pd.DataFrame:
    """Each subject's trials, and their own change at each of the group's peaks."""
    rows = []
    for number, peak in enumerate(peaks.itertuples(), start=1):
        band = list(maps.bands).index(peak.band)
        source = np.linalg.norm(maps.mni_mm - (peak.x_mm, peak.y_mm, peak.z_mm), axis=1).argmin()
        rows += [
            (each.subject, number, peak.band, peak.region, round(each.change_db[band, source], 3))
            for each in contrasts
        ]
    return pd.DataFrame(rows, columns=["subject", "peak", "band", "region", "change_db"])


def _write_images(job: AnalysisJob, maps: Maps) -> None:
    images = {"change_db": maps.change_db, "difference": maps.difference}
    if maps.test:
        images |= {"t": maps.test.t, "minus_log10_p": -np.log10(maps.test.p)}
    for name, values in images.items():
        write_images(job.folder / "maps" / name, maps.mni_mm, values, list(maps.bands))


def _results(maps: Maps, contrasts: Sequence[Contrast], peaks: pd.DataFrame) -> dict[str, object]:
    test = maps.test and {
        "across": "subjects" if len(contrasts) > 1 else "trials",
        "relabellings": len(maps.test.null),
        "exact": maps.test.exact,
        "significance": maps.significance,
        "critical_t": maps.test.critical_t(maps.significance),
        "significant_sources": dict(zip(maps.bands, maps.significant.sum(axis=1), strict=True)),
    }
    return {
        "contrast": maps.classes,
        "bands": maps.bands,
        "sources": len(maps.mni_mm),
        "trials": {
            each.subject: dict(zip(maps.classes, (each.in_first.sum(), (~each.in_first).sum()), strict=True))
            for each in contrasts
        },
        "test": test,
        "peaks": peaks.to_dict("records"),
    }


def _caveats(maps: Maps, contrasts: Sequence[Contrast], windows: Windows) -> Iterator[Caveat]:
    everyone = dict.fromkeys(recording.subject for recording in windows.study.recordings)
    if left_out := [name for name in everyone if name not in {each.subject for each in contrasts}]:
        yield Caveat(
            "subjects_left_out",
            f"{', '.join(left_out)}: left out for having no clean window of one of the two classes.",
        )
    if maps.test is None:
        yield Caveat(
            "no_test",
            "One person with a single block of a class allows no test: windows of one block are not "
            "independent. The maps describe these recordings only. Add people, or blocks.",
        )
    elif maps.test.smallest_p > maps.significance:
        yield Caveat(
            "too_few_for_test",
            f"The smallest p that this test can give is {maps.test.smallest_p:.3g}, so nothing can reach "
            f"{maps.significance:g}. " + _more_of(maps.test, len(contrasts)),
        )
    if maps.test and len(contrasts) == 1:
        yield Caveat(
            "one_subject",
            "The test shuffles one person's trials. It speaks for that person only, and holds only if the "
            "classes were interleaved in time.",
        )
    if any(min(each.in_first.sum(), (~each.in_first).sum()) == 1 for each in contrasts):
        yield Caveat(
            "single_block",
            "A class comes from a single block in at least one subject. Unless the order of the blocks "
            "varied between people, the maps show the passing of time as well as the change of state.",
        )


def _cleaning_caveats(maps: Maps, steps: Mapping[str, Step], simulated: bool) -> Iterator[Caveat]:
    if weakened := report.filtered_bands(maps, steps):
        way_out = "Widen preprocess.bandpass, or narrow analysis.bands."
        yield Caveat("filtered_band", " ".join([*weakened, way_out]))
    if not simulated and not any(step.learns or isinstance(step, AmplitudeLimit) for step in steps.values()):
        yield Caveat(
            "no_artefact_removal",
            "No cleaning step removes artefacts, so eye and muscle activity is mapped onto the cortex too. "
            "Unless the files are already clean, add preprocess=sasaki.",
        )


def _more_of(test: MaxTest, subjects: int) -> str:
    if not test.exact:
        return "Raise analysis.randomisations."
    return "Add people: six are the fewest for 0.05." if subjects > 1 else "Add trials."
