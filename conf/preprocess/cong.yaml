# Cong et al. 2013. Their ICA belongs to the listening analysis.
flat:
  _target_: creativenet.preprocessing.steps.bad_channels.FlatChannels
  duration_s: 5.0
reference:
  _target_: creativenet.preprocessing.steps.reference.Reference
  to: Nose
  if_missing: auto
resample:
  _target_: creativenet.preprocessing.steps.resampling.Resample
  rate_hz: 256.0
bandpass:
  _target_: creativenet.preprocessing.steps.filters.BandPass
  low_hz: 1.0
  high_hz: 30.0
  method: fir
  order: 4
