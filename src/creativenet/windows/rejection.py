"""Whether cleaning took more from one class than from another.

Warns
-----
lopsided_rejection
    Cleaning rejects much more of one class, so artefacts may mark it. Look at what the model used, and try
    stricter cleaning.
"""

from creativenet.caveats import Caveat
from creativenet.windows.table import Windows

LOPSIDED = 0.2  # difference between two classes' rejected shares
FEWEST_WINDOWS = 5  # below this, a share is an accident


def lopsided_rejection(windows: Windows) -> list[Caveat]:
    counts = windows.counts.groupby(["subject", "label"], sort=False)[["kept", "rejected"]].sum()
    shares = counts["rejected"] / counts.sum(axis=1)
    uneven = {}
    for subject, own in shares.groupby("subject", sort=False):
        if own.max() - own.min() >= LOPSIDED and counts["rejected"][own.idxmax()] >= FEWEST_WINDOWS:
            uneven[subject] = own.droplevel("subject")
    if not uneven:
        return []
    subject, worst = max(uneven.items(), key=lambda item: item[1].max() - item[1].min())
    message = (
        f"In {len(uneven)} subject(s), bad spans took far more windows from one class than from another "
        f"({subject}: {worst.max():.0%} of '{worst.idxmax()}', {worst.min():.0%} of '{worst.idxmin()}'). "
        "Artefacts go with the class, so what remains of them may be what the model decodes. Look at what "
        "the model used, and compare with a stricter preprocess."
    )
    return [Caveat("lopsided_rejection", message)]
