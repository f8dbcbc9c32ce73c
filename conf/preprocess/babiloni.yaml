# Babiloni et al. 2011. The band was their amplifier's; the amplitude limit stands in for their review by eye.
flat:
  _target_: creativenet.preprocessing.steps.bad_channels.FlatChannels
  duration_s: 5.0
notch:
  _target_: creativenet.preprocessing.steps.filters.Notch
  frequency_hz: null
  width_hz: 2.0
  harmonics: true
  method: fir
bandpass:
  _target_: creativenet.preprocessing.steps.filters.BandPass
  low_hz: 0.1
  high_hz: 100.0
  method: fir
  order: 4
ocular:
  _target_: creativenet.preprocessing.steps.ocular.OcularRegression
  eeg_order: 2
  eog_order: 2
  if_missing: keep
interpolate:
  _target_: creativenet.preprocessing.steps.bad_channels.Interpolate
reference:
  _target_: creativenet.preprocessing.steps.reference.Reference
  to: average
  if_missing: error
amplitude:
  _target_: creativenet.preprocessing.steps.amplitude.AmplitudeLimit
  limit_uv: 100.0
  low_hz: 1.0
  high_hz: 40.0
  margin_s: 0.2
  reason: amplitude
resample:
  _target_: creativenet.preprocessing.steps.resampling.Resample
  rate_hz: null
