# Chung et al. 2023. The band-pass stands for their high-pass too. No trial is rejected.
flat:
  _target_: creativenet.FlatChannels
  duration_s: 5.0
notch:
  _target_: creativenet.Notch
  frequency_hz: [50.0, 60.0]
  width_hz: 2.0
  harmonics: false
  method: fir
bandpass:
  _target_: creativenet.BandPass
  low_hz: 1.0
  high_hz: 50.0
  method: fir
  order: 4
bad_channels:
  _target_: creativenet.UncorrelatedChannels
  min_correlation: 0.4
  max_unlike: 0.7
  high_hz: 1.0
  window_s: 10.0
  max_bad_fraction: 0.25
reference:
  _target_: creativenet.Reference
  to: average
  if_missing: error
asr:
  _target_: creativenet.Asr
  cutoff: 30.0
  window_s: 0.5
  window_criterion: null
interpolate:
  _target_: creativenet.Interpolate
resample:
  _target_: creativenet.Resample
  rate_hz: null
