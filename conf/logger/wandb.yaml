# Weights & Biases: one W&B run for each fold, and a summary.
_target_: creativenet.Wandb
name: wandb
project: creativenet
entity: null
tags: []
mode: null  # online or offline; null: as W&B is set up
finish_timeout_s: 60.0
