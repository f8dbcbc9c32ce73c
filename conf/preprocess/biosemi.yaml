# As `minimal`, with the average reference, as BioSemi records without one, and resampled to 256 Hz.
defaults:
  - minimal
  - _self_

reference:
  to: average
resample:
  rate_hz: 256.0
