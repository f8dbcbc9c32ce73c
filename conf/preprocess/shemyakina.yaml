# Steps run from top to bottom. Only the band-pass does anything until another step's first key is set.
notch:
  _target_: creativenet.preprocessing.filters.Notch
  frequency_hz: null
  width_hz: 2.0
  harmonics: true
  method: fir
bandpass:
  _target_: creativenet.preprocessing.filters.BandPass
  low_hz: 1.0
  high_hz: 40.0
  method: fir
  order: 4
reference:
  _target_: creativenet.preprocessing.reference.Reference
  to: null
  if_missing: error
resample:
  _target_: creativenet.preprocessing.resampling.Resample
  rate_hz: null
