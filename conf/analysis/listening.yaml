# @package _global_
# Ongoing EEG linked to the music that was playing (Cong et al. 2013).
defaults:
  - override /preprocess: cong
  - override /data: listening

analysis:
  _target_: creativenet.Listening
  music:
    audio: null  # null: the only audio file in data.root
    table: null  # your own features, in place of the audio
    features: null  # null: all of them
    marker: music  # null: count from the first sample
    offset_s: 0.0
  frames:
    length_s: 3.0
    step_s: 2.0
  bands:
    theta: [4, 8]
    alpha: [8, 13]
  ica:
    runs: 30
    components: null  # null: the rank of each subject's EEG
    rate_hz: 80.0  # null: every sample
    tolerance: 1.0e-4
    max_steps: 500
  clusters:
    max_residual_variance: 0.15
    min_iq: null
    count: null  # null: by MDL
    mdl_floor: 0.15
  surrogates:
    count: 2000
    alpha: 0.05
    keep_values: true
