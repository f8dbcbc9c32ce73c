# wandb sweep conf/wandb_sweep.yaml, then wandb agent with the id that it prints.
# Put your own study in `command`. docs/sweeps.md says what such a sweep keeps apart.
name: creativenet-eegnet
method: bayes
run_cap: 30
metric:
  name: validation_balanced_accuracy
  goal: maximize
parameters:
  trainer.learning_rate: {distribution: log_uniform_values, min: 0.0003, max: 0.03}
  trainer.weight_decay: {distribution: log_uniform_values, min: 0.0001, max: 0.3}
  model.dropout: {distribution: uniform, min: 0.1, max: 0.6}
  model.temporal_filters: {values: [4, 8, 16]}
command:
  - creativenet
  - train
  - data=story
  - split=chronological
  - model=eegnet
  - baseline=null
  - logger=wandb
  - ${args_no_hyphens}
