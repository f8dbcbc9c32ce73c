"""A separator before three digits groups thousands in one file, and starts the decimals in another."""

import numpy as np
import pytest

from creativenet.recordings.reading import read_study_file
from creativenet.recordings.study import ReadSettings, StudyFile

EEG_UV = np.random.default_rng(0).normal(0, 20, (2, 1500))
TITLE = "title:t, headset type:EPOC, sampling rate:eeg_128;mot_64"
# The separator of cells, and how a number that Python writes as 4,199.5 is saved.
LOCALES = {
    "english": (",", lambda text: f'"{text}"' if "," in text else text),
    "english with tabs": ("\t", str),
    "german": (";", lambda text: text.translate(str.maketrans(",.", ".,"))),
}


def read_uv(folder, values, form, locale, **settings):
    delimiter, local = LOCALES[locale]
    rows = [[local(format(value, form)) for value in row] for row in values.T]
    path = folder / "a.csv"
    path.write_text("\n".join([TITLE, *map(delimiter.join, [["EEG.AF3", "EEG.AF4"], *rows])]) + "\n")
    return 1e6 * read_study_file(StudyFile(path, path.name, "1"), ReadSettings(**settings)).get_data()


@pytest.mark.parametrize("locale", LOCALES)
@pytest.mark.parametrize(
    "offsets", [(4200, 4200), (-52_000, 31_000), (1000, 4200), (940, 800), (800, 4200), (2e6, 4200)]
)
def test_grouped_whole_numbers_keep_their_size(tmp_path, locale, offsets):
    values = (EEG_UV + np.array(offsets)[:, None]).round()
    np.testing.assert_allclose(read_uv(tmp_path, values, ",.0f", locale), values)


@pytest.mark.parametrize("locale", LOCALES)
@pytest.mark.parametrize(("offset", "form"), [(0, ".3f"), (800, ".3f"), (800, "g"), (4200, ",.3f")])
def test_three_decimals_stay_decimals(tmp_path, locale, offset, form):
    np.testing.assert_allclose(read_uv(tmp_path, EEG_UV + offset, form, locale), EEG_UV + offset, atol=1e-3)


@pytest.mark.parametrize("settings", [{"unit": "mV"}, {"scale": 1000}])
def test_a_unit_that_the_user_has_corrected_is_not_corrected_again(tmp_path, settings):
    values = (EEG_UV + 4200).round()
    np.testing.assert_allclose(read_uv(tmp_path, values, ",.0f", "english", **settings), values)
