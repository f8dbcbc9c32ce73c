# @package _global_
# A scikit-learn pipeline that makes its own features, as pyRiemann's and MNE's do. It gets the windows in
# volts, as (windows, channels, samples). This one finds the class with the nearest Riemannian mean.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: pipeline
  features:
    _target_: creativenet.Samples
  standardise: false
  classifier:
    _target_: sklearn.pipeline.Pipeline
    steps:
      - [covariances, {_target_: pyriemann.estimation.Covariances, estimator: oas}]
      - [mdm, {_target_: pyriemann.classification.MDM}]
