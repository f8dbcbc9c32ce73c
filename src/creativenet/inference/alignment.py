"""How a decoder that was trained on aligned data is aligned to the person in front of it."""

import logging
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from creativenet.errors import UserError, nearest
from creativenet.inference.card import Card, printable

if TYPE_CHECKING:
    from creativenet.recordings.from_mne import Recorded

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the user has chosen to align on."""

    subject: str | None = None  # use the alignment that the decoder holds for them
    seconds: float | None = None  # align on the opening stretch
    recording: "Recorded | None" = None  # align on this, or on its opening `seconds`

    def settled(self, card: Card, sha256: str | None = None) -> "Calibration":
        """Checked, and with the default where the user chose nothing. `sha256` is the recording's."""
        aligned, measured = card.aligned, self.seconds is not None or self.recording is not None
        if aligned is None:
            if measured or self.subject is not None:
                raise UserError(
                    "This decoder was trained with align=none, so it takes no --calibrate, --calibration or "
                    "--subject. Leave them out, or train with align=calibration."
                )
            return self
        if self.subject is not None and measured:
            raise UserError("--subject uses a stored alignment, and calibration measures one. Choose one.")
        if self.subject is not None and self.subject not in aligned.subjects:
            raise UserError(
                f"The decoder holds no alignment for --subject {self.subject}. "
                f"{nearest(self.subject, aligned.subjects)} For a new person, use --calibrate SECONDS."
            )
        if self.seconds is not None and not card.windows.length_s <= self.seconds < math.inf:
            raise UserError(
                f"--calibrate {self.seconds:g} holds no window. Give {card.windows.length_s:g} s or more."
            )
        if measured or self.subject is not None:
            return self
        known = [subject for subject, hashes in aligned.subjects.items() if sha256 in hashes]
        personal = len(aligned.subjects) == 1 and tuple(aligned.subjects) == card.origin.subjects
        if subjects := known or (list(aligned.subjects) if personal else []):
            advice = "" if known else " For another person or another day, use --calibrate SECONDS."
            logger.info("Using the stored alignment of %s.%s", printable(subjects[0]), advice)
            return replace(self, subject=subjects[0])
        seconds = card.calibration_s
        logger.info("Calibrating on the first %g s, which get no prediction. See --calibrate.", seconds)
        return replace(self, seconds=seconds)
