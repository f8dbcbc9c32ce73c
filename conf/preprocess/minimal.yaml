# Broken channels replaced, and a causal band-pass from 1 to 40 Hz. The other steps wait for their first key.
broken:
  _target_: creativenet.BrokenChannels
  faults: [flat, noisy, bridged, humming]
  also: []
flat:
  _target_: creativenet.FlatChannels
  duration_s: null
reference:
  _target_: creativenet.Reference
  to: null
  if_missing: error
notch:
  _target_: creativenet.Notch
  frequency_hz: null
  width_hz: 2.0
  harmonics: true
  method: minimum_phase
bandpass:
  _target_: creativenet.BandPass
  low_hz: 1.0
  high_hz: 40.0
  method: minimum_phase
  order: 4
resample:
  _target_: creativenet.Resample
  rate_hz: null
amplitude:
  _target_: creativenet.AmplitudeLimit
  limit_uv: null
  low_hz: null
  high_hz: null
  margin_s: 0.2
  reason: amplitude
