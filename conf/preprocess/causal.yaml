# Steps that can run live: a stream gets the very samples that a file gets.
reference:
  _target_: creativenet.Reference
  to: null
  if_missing: error
notch:
  _target_: creativenet.Notch
  frequency_hz: null
  width_hz: 2.0
  harmonics: true
  method: causal
bandpass:
  _target_: creativenet.BandPass
  low_hz: 1.0
  high_hz: 40.0
  method: causal
  order: 4
resample:
  _target_: creativenet.Resample
  rate_hz: null
