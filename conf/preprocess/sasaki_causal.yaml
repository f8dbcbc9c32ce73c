# Sasaki et al. 2019, for a stream. Gates stand in for ICA, and no channel is interpolated.
reference:
  _target_: creativenet.Reference
  to: average
  if_missing: error
notch:
  _target_: creativenet.Notch
  frequency_hz: [50.0, 60.0]
  width_hz: 2.0
  harmonics: true
  method: causal
blink_gate:
  _target_: creativenet.AmplitudeGate
  limit_uv: 50.0
  low_hz: 1.0
  high_hz: 6.0
  margin_s: 0.5
  reason: blink
  order: 2
muscle_gate:
  _target_: creativenet.AmplitudeGate
  limit_uv: 35.0
  low_hz: 20.0
  high_hz: 35.0
  margin_s: 0.5
  reason: muscle
  order: 4
bandpass:
  _target_: creativenet.BandPass
  low_hz: 1.0
  high_hz: 100.0
  method: causal
  order: 4
resample:
  _target_: creativenet.Resample
  rate_hz: null
asr:
  _target_: creativenet.CausalAsr
  cutoff: 20.0
  window_s: 0.5
  calibration_s: 30.0
