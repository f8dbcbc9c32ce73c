# @package _global_
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.models.blend.Blend
  name: auto
  combine: blend
  validation_folds: 5
  members:
    tangent:
      _target_: creativenet.models.classical.pipeline.Classical
      features: {_target_: creativenet.models.classical.tangent.TangentSpace, bands: null}
      standardise: false
      classifier: {_target_: sklearn.linear_model.LogisticRegression, C: 1.0, max_iter: 1000}
    xdawn:
      _target_: creativenet.models.classical.pipeline.Classical
      features: {_target_: creativenet.models.classical.xdawn.XdawnTangent, n_filters: 2}
      standardise: false
      classifier: {_target_: sklearn.linear_model.LogisticRegression, C: 1.0, max_iter: 1000}
datamodule:
  max_rate_hz: 128
