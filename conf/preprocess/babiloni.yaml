# Babiloni et al. 2011. The band was their amplifier's; the amplitude limit stands in for their review by eye.
flat:
  _target_: creativenet.FlatChannels
  duration_s: 5.0
notch:
  _target_: creativenet.Notch
  frequency_hz: null
  width_hz: 2.0
  harmonics: true
  method: fir
bandpass:
  _target_: creativenet.BandPass
  low_hz: 0.1
  high_hz: 100.0
  method: fir
  order: 4
ocular:
  _target_: creativenet.OcularRegression
  eeg_order: 2
  eog_order: 2
  if_missing: keep
interpolate:
  _target_: creativenet.Interpolate
reference:
  _target_: creativenet.Reference
  to: average
  if_missing: error
amplitude:
  _target_: creativenet.AmplitudeLimit
  limit_uv: 100.0
  low_hz: 1.0
  high_hz: 40.0
  margin_s: 0.2
  reason: amplitude
resample:
  _target_: creativenet.Resample
  rate_hz: null
