# @package _global_
# torchvision's ResNet18 on scalograms. With `datamodule=scalogram_planes` it is a narrow network from random
# weights, with training defaults of its own.
defaults:
  - override /datamodule: scalogram

model:
  _target_: creativenet.ResNet
  name: resnet18
  depth: 18
  pretrained: true
  weights: null
  finetune: all

# Laid over the above and over trainer/default.yaml (10 epochs of 256 samples, in batches of 32).
with_datamodule:
  scalogram:
    # Planted rhythms are broad, so small images show them, and so few steps need a higher learning rate.
    if_simulated_and_quick:
      datamodule:
        size_px: 64
      trainer:
        max_epochs: 4
        draws_per_epoch: 96
        batch_size: 12
        learning_rate: 0.003
  scalogram_planes:
    model:
      pretrained: false
      width: 8
      dropout: 0.3
      input_noise_sd: 1.5
      input_mixing: 0.5
      reads_planes: ${datamodule.mixtures}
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
    if_simulated_and_quick:
      trainer: {max_epochs: 4, draws_per_epoch: 480, batch_size: 12}
