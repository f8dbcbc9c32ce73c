# Merged over resnet18.yaml on this datamodule: a narrow network from random weights, and training to match.
model:
  pretrained: false
  width: 8
  dropout: 0.3
  input_noise_sd: 1.5
  input_mixing: 0.5
trainer:
  max_epochs: 10
  draws_per_epoch: 480
  grow_beyond_windows: 2000
  learning_rate: 0.01
  weight_decay: 0.05
  label_smoothing: 0.1
  validate: auto
  patience: null
  restore_best: false
  max_validation_windows: 512
  cache_inputs_mb: 512
