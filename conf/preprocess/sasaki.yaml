# Sasaki et al. 2019. Channels are judged, and ICA is fitted, at 2 to 30 Hz. No trial is rejected.
flat:
  _target_: creativenet.FlatChannels
  duration_s: 5.0
notch:
  _target_: creativenet.Notch
  frequency_hz: [50.0, 60.0]
  width_hz: 2.0
  harmonics: true
  method: fir
bandpass:
  _target_: creativenet.BandPass
  low_hz: 1.0
  high_hz: 100.0
  method: fir
  order: 4
bad_channels:
  _target_: creativenet.RansacChannels
  min_correlation: 0.8
  max_bad_time: 0.5
  window_s: 5.0
  low_hz: 2.0
  high_hz: 30.0
  draws: 50
  max_bad_fraction: 0.5
  seed: 0
asr:
  _target_: creativenet.Asr
  cutoff: 20.0
  window_s: 0.5
  window_criterion: null
interpolate:
  _target_: creativenet.Interpolate
reference:
  _target_: creativenet.Reference
  to: average
  if_missing: error
ica:
  _target_: creativenet.BrainIca
  min_brain: 0.6
  max_artefact: 0.2
  min_kept: 1
  low_hz: 2.0
  high_hz: 30.0
  window_criterion: 0.25
  max_components: null
  max_iterations: 200
  seed: 0
  if_too_few: error
  centre_maps: true
resample:
  _target_: creativenet.Resample
  rate_hz: null
