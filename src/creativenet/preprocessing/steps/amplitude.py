"""Rejecting spans by their amplitude in a band."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from creativenet.preprocessing.electrodes import good_rows
from creativenet.preprocessing.spans import mark, runs, stretches, usable
from creativenet.preprocessing.step import Log, Raw, Step
from creativenet.preprocessing.steps.filters import BandPass, band_name, check_band
from creativenet.settings import NonNegative, Positive


@dataclass(frozen=True)
class AmplitudeLimit(Step):
    """Marks BAD_<reason> where a good channel exceeds ±`limit_uv` in the band, and `margin_s` around it."""

    limit_uv: Positive | None = 100.0
    """The largest amplitude allowed in any good channel. `null` turns the step off."""
    low_hz: NonNegative | None = None
    """The lower edge of the band in which the amplitude is measured."""
    high_hz: Positive | None = None
    """The upper edge of that band. `null` sets none."""
    margin_s: NonNegative = 0.2
    """Also marked on each side of the excess; by a gate, only after it."""
    reason: Annotated[str, Field(pattern=r"^\w+$")] = "amplitude"
    """The span is named `BAD_<reason>`."""

    def __post_init__(self) -> None:
        check_band(self.low_hz, self.high_hz)

    @property
    def idle(self) -> bool:
        return self.limit_uv is None

    def describe(self) -> str:
        band = f" at {band_name(self.low_hz, self.high_hz)}" if self.low_hz or self.high_hz else ""
        return f"rejected where a channel exceeded {self.limit_uv:g} µV{band}"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        sfreq, rows, good = raw.info["sfreq"], good_rows(raw), usable(raw)
        if (self.low_hz or 0) >= sfreq / 2:
            return raw, {
                "fallback": f"A rate of {sfreq:g} Hz holds nothing above {self.low_hz:g} Hz to check."
            }
        over, blame, spans = np.zeros_like(good), Counter[str](), stretches(raw)
        for row, channel in zip(rows, BandPass(self.low_hz, self.high_hz).filtered(raw, rows), strict=True):
            for start, stop in [] if self.low_hz else spans:  # an amplifier's offset is not a wave
                channel[start:stop] -= np.median(channel[start:stop])
            large = np.abs(channel) > (self.limit_uv or np.inf) * 1e-6
            over |= large
            blame[raw.ch_names[row]] = int((large & good).sum())
        margin, mask = round(self.margin_s * sfreq), np.zeros_like(good)
        for start, stop in spans:
            for first, last in runs((over & good)[start:stop]):
                mask[start:stop][max(first - margin, 0) : last + margin] = True
        log: Log = {**mark(raw, mask, self.reason)}
        log["worst_channels"] = [name for name, count in blame.most_common(3) if count]
        if mask.mean() > 0.5:
            log["warning"] = (
                f"Over half of the signal exceeds {self.limit_uv:g} µV and was rejected. Look for "
                "a wrong unit or "
                "a bad channel (the log names the worst), or raise limit_uv."
            )
        return raw, log
