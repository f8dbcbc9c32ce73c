"""The script that a lab might write instead: tangent space, leave one subject out, on eegmat.

    python scripts/plain_loso.py DATA/eegmat OUT.csv [N_SUBJECTS]

benchmark_commands.py times it beside `creativenet train`.
"""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict
from sklearn.pipeline import make_pipeline

covariances, tables = [], []
n_files = 2 * int(sys.argv[3]) if len(sys.argv) > 3 else None
for path in sorted(Path(sys.argv[1]).glob("*.edf"))[:n_files]:
    raw = mne.io.read_raw_edf(path, exclude=["EEG A2-A1", "ECG ECG"], preload=True).filter(1, 40)
    raw.crop(tmax=raw.times[-1] - 2)  # each file ends in 2 s of flat padding
    epochs = mne.make_fixed_length_epochs(raw, 4, overlap=3)
    covariances.append(Covariances("oas").transform(epochs.get_data()))
    tables.append(pd.DataFrame({"recording": path.name, "onset_s": epochs.events[:, 0] / raw.info["sfreq"]}))

table = pd.concat(tables)
labels, subjects = table["recording"].str.endswith("_2.edf"), table["recording"].str[:9]
model = make_pipeline(TangentSpace(), LogisticRegression(class_weight="balanced", max_iter=1000))
table["p"] = cross_val_predict(
    model, np.concatenate(covariances), labels, groups=subjects, cv=LeaveOneGroupOut(), method="predict_proba"
)[:, 1]
table.to_csv(sys.argv[2], index=False)
