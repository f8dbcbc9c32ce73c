# What the quick budget also sets for resnet18.yaml on a simulated study. Planted rhythms are broad, so small
# images show them, and the few steps of that budget need a higher learning rate.
datamodule:
  size_px: 64
trainer:
  learning_rate: 0.003
