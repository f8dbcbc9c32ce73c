"""How far the template head misplaces sources, and how often the group test rejects with no effect.

python scripts/source_accuracy.py [--sources 300] [--cohorts 200]
"""

import argparse
import tempfile
from pathlib import Path

import mne
import numpy as np
from scipy import stats
from scipy.spatial import ConvexHull, KDTree

from creativenet.analyses.sources.contrast import sign_flip_test
from creativenet.analyses.sources.inverse import (
    Inverse,
    InverseSettings,
    band_covariances,
    band_weights,
    segment_spectra,
    template_sources_mm,
)
from creativenet.config.compose import compose
from creativenet.recordings.head_model import standard_electrodes_m
from creativenet.recordings.simulation.papers import TEN_TEN_30, TEN_TEN_64, Improv

FSAVERAGE = Path(mne.__file__).parent / "data" / "fsaverage"
TEN_TWENTY = [name for name in TEN_TEN_30 if name[:2] not in ("FC", "CP", "PO", "Oz")]
COHORT = 8


def boundary_element_head() -> mne.bem.ConductorModel:
    """Three layers from fsaverage's real inner skull and scalp, with the outer skull halfway between."""
    inner = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-inner_skull-bem.fif")[0]["rr"][:642]
    scalp = mne.read_bem_surfaces(FSAVERAGE / "fsaverage-head.fif")[0]["rr"] - (centre := inner.mean(axis=0))
    inner_m, scalp_m = (np.linalg.norm(points, axis=1) for points in (inner - centre, scalp))
    rays = (inner - centre) / inner_m[:, None]
    _, nearest = KDTree(scalp / scalp_m[:, None]).query(rays, 4)
    gap_m = np.clip(scalp_m[nearest].mean(axis=1) - inner_m, 0.012, 0.03)  # cuts off the face and neck
    faces = ConvexHull(rays).simplices
    inverted = np.linalg.det(rays[faces]) < 0
    faces[inverted] = faces[inverted, ::-1]
    with tempfile.TemporaryDirectory() as folder:
        (surfaces := Path(folder, "template", "bem")).mkdir(parents=True)
        for name, share in (("inner_skull", 0), ("outer_skull", 0.5), ("outer_skin", 1)):
            points_m = inner + share * gap_m[:, None] * rays
            mne.write_surface(surfaces / f"{name}.surf", 1000 * points_m, faces)
        return mne.make_bem_solution(mne.make_bem_model("template", None, subjects_dir=folder))


def localisation(count: int, rng: np.random.Generator) -> None:
    places_mm = rng.choice(template_sources_mm(), count, replace=False)
    info = mne.create_info(list(TEN_TEN_64), 100.0, "eeg").set_montage("colin27_1005")
    space = mne.setup_volume_source_space(
        pos={"rr": places_mm / 1000, "nn": np.tile([0.0, 0, 1], (count, 1))}
    )
    forward = mne.make_forward_solution(info, "fsaverage", space, boundary_element_head(), mindist=3)
    places_mm = places_mm[forward["src"][0]["vertno"]]
    gain = forward["sol"]["data"].reshape(len(TEN_TEN_64), -1, 3)
    fields = np.einsum("csk,sk->cs", gain, rng.standard_normal((len(places_mm), 3)))
    print(f"Error in mm for {len(places_mm)} noise-free dipoles in a boundary-element head")
    for cap in (TEN_TEN_64, TEN_TEN_30, TEN_TWENTY):
        inverse = InverseSettings().build(cap, standard_electrodes_m(cap).tolist())
        power = np.sum((inverse.kernel @ fields[[TEN_TEN_64.index(name) for name in cap]]) ** 2, axis=1)
        errors = np.linalg.norm(inverse.mni_mm[power.argmax(axis=0)] - places_mm, axis=1)
        print(
            f"  {len(cap)} channels: median {np.median(errors):.0f}, 95th percentile "
            f"{np.percentile(errors, 95):.0f}, within 25 mm {np.mean(errors <= 25):.0%}"
        )


def false_positives(cohorts: int, rng: np.random.Generator) -> None:
    """Short recordings and every eighth source keep this quick; neither bears on the test's level."""
    paradigm = Improv(effect=0, sfreq_hz=100, blocks=1, block_s=4.0)
    full = InverseSettings().build(TEN_TEN_64, standard_electrodes_m(TEN_TEN_64).tolist())
    inverse = Inverse(np.ascontiguousarray(full.kernel[::8]), full.mni_mm[::8], "", ())
    weights = band_weights(compose("analyze", ["analysis=sources"])["analysis"]["bands"], 200, 100, "bands")

    def contrast(subject: int) -> np.ndarray:
        recording = paradigm.record(subject)[0]
        signals, levels = np.array(list(recording.signals_uv.values())), {}
        for onset_s, _, label in recording.session.blocks:
            spectra = segment_spectra(signals[None, :, round(100 * onset_s) :][..., :400], 200, 100)
            levels[label] = 10 * np.log10(inverse.power(band_covariances(spectra, weights)))
        return levels["improv"] - levels["scale"]

    rejected = 0
    for cohort in range(cohorts):
        contrasts = np.array([contrast(COHORT * cohort + person) for person in range(COHORT)])
        rejected += sign_flip_test(contrasts, 5000, rng).p.min() <= 0.05
    low, high = stats.binomtest(int(rejected), cohorts).proportion_ci()
    print(f"No effect: {rejected} of {cohorts} cohorts of {COHORT} reject at 0.05 ({low:.1%} to {high:.1%})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=300)
    parser.add_argument("--cohorts", type=int, default=200)
    arguments = parser.parse_args()
    mne.set_log_level("error")
    localisation(arguments.sources, np.random.default_rng(0))
    false_positives(arguments.cohorts, np.random.default_rng(0))
