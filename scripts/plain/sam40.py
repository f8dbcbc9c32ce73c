"""The tangent space on a study of many short files, which a manifest lists."""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from tangent import covariances, cross_validated

files = pd.read_csv((root := Path(sys.argv[1])) / "manifest.csv")
parts = [
    covariances(mne.io.read_raw_edf(root / name, preload=True).filter(1, 40, phase="minimum"))
    for name in files["file"]
]
rows = files.loc[files.index.repeat(list(map(len, parts)))]
print(cross_validated(np.concatenate(parts), pd.factorize(rows["label"])[0], rows["subject"].to_numpy(str)))
