# Cong et al. 2013. Their ICA belongs to the listening analysis.
flat:
  _target_: creativenet.FlatChannels
  duration_s: 5.0
reference:
  _target_: creativenet.Reference
  to: Nose
  if_missing: auto
resample:
  _target_: creativenet.Resample
  rate_hz: 256.0
bandpass:
  _target_: creativenet.BandPass
  low_hz: 1.0
  high_hz: 30.0
  method: fir
  order: 4
