# @package _global_
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.models.networks.pretrained.Pretrained
  name: pretrained
  architecture: CBraMod
  weights: null  # a hub name or a folder; null: braindecode's checkpoint of this architecture
  finetune: head
  backbone_rate: 0.1
  rate_hz: null
  unit_uv: null
  options: {}
datamodule:
  standardise: false
trainer:
  max_epochs: 10
  draws_per_epoch: 1024
  grow_beyond_windows: 2000
  learning_rate: 0.001
  weight_decay: 0.05
  label_smoothing: 0.1
  gradient_clip_val: 1.0
  max_validation_windows: 512
