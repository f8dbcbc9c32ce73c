# @package _global_
# A blend of fast models, chosen on validation data. For unseen people, the covariance models also enter
# strongly regularised.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Blend
  name: auto
  combine: merit
  core: [tangent]
  core_new_people: [tangent_shrunk, filter_bank_shrunk]
  validation_folds: 5
  enough_windows: 800
  only_evoked: [xdawn, eegnet]
  only_rhythms: [logpower]
  only_same_people: [filter_bank]
  only_new_people: [tangent_shrunk, filter_bank_shrunk, logpower]
  unvalidated_trainer: {batch_size: 64, learning_rate: 0.01, weight_decay: 0.05, label_smoothing: 0.1}
  members:
    tangent: &tangent
      _target_: creativenet.Classical
      features: {_target_: creativenet.TangentSpace, bands: null}
      windows_for_mean: 100
      standardise: false
      classifier: {_target_: sklearn.linear_model.LogisticRegression, C: 1.0, max_iter: 1000}
    tangent_shrunk:
      <<: *tangent
      classifier: &shrunk {_target_: sklearn.linear_model.LogisticRegression, C: 0.001, max_iter: 1000}
    filter_bank:
      <<: *tangent
      features: &filter_bank
        _target_: creativenet.TangentSpace
        bands: {delta: [1, 4], theta: [4, 8], alpha: [8, 13], low_beta: [13, 20], high_beta: [20, 30], gamma: [30, 40]}
    filter_bank_shrunk: {<<: *tangent, features: *filter_bank, classifier: *shrunk}
    spectrum:
      <<: *tangent
      features: {_target_: creativenet.SpectralShape}
    peaks:
      <<: *tangent
      features: {_target_: creativenet.SpectralPeaks}
    logpower:
      _target_: creativenet.LogPowerNet
    xdawn:
      <<: *tangent
      features: {_target_: creativenet.XdawnTangent, n_filters: 2}
    eegnet:
      _target_: creativenet.EegNet
      temporal_filters: 8
      signal: evoked
      init: random
datamodule:
  max_rate_hz: 128
trainer:
  max_epochs: 20
  draws_per_epoch: 1024
  patience: 6
  max_validation_windows: 512
  learning_rate: 0.005
  cache_inputs_mb: 512
