# Shemyakina et al. 2023. The reference and the filters were their amplifier's.
flat:
  _target_: creativenet.FlatChannels
  duration_s: 5.0
reference:
  _target_: creativenet.Reference
  to: linked_ears
  if_missing: auto
notch:
  _target_: creativenet.Notch
  frequency_hz: 50.0
  width_hz: 10.0
  harmonics: false
  method: fir
bandpass:
  _target_: creativenet.BandPass
  low_hz: 0.53
  high_hz: 30.0
  method: fir
  order: 4
blinks:
  _target_: creativenet.BlinkIca
  min_correlation: 0.5
  min_kurtosis: 2.0
  low_hz: 1.0
  high_hz: 30.0
  max_components: 20
  max_iterations: 200
  seed: 0
slow_waves:
  _target_: creativenet.AmplitudeLimit
  limit_uv: 50.0
  low_hz: null
  high_hz: 2.0
  margin_s: 0.2
  reason: slow_wave
fast_waves:
  _target_: creativenet.AmplitudeLimit
  limit_uv: 35.0
  low_hz: 20.0
  high_hz: 35.0
  margin_s: 0.2
  reason: fast_wave
resample:
  _target_: creativenet.Resample
  rate_hz: null
