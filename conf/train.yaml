# Groups that another group picks (preprocess by data, datamodule by model) come before it.
defaults:
  - _self_
  - preprocess: minimal  # The cleaning. `data` picks its own.
  - datamodule: epochs  # What the model sees. `model` picks its own.
  - trainer: default  # How a network learns.
  - callbacks: none  # Lightning's callbacks, and your own.
  - split: chronological  # What is tested.
  - align: none  # How differences between people are removed.
  - search: none  # Tuning inside each fold.
  - logger: csv  # Where a run reports.
  - engine: local  # Where folds run.
  - data: story  # The study, its classes and its windows.
  - model: resnet18  # The model.
  - experiment: null  # A published protocol, merged over all the other groups.

# Seeds the folds and the models. On one CPU, with the same number of threads, it fixes the predictions.
seed: 0
# The run folder. `null` makes a new one below `outputs/`. A stopped run's folder continues that run.
output_dir: null
# The model that is fitted beside every network, on the same folds. `null` fits none.
baseline: tangent_logreg
# Also decode groups of adjacent classes, chosen on the validation set. It needs 3 to 11 ordered classes.
groupings: false
# Calibrate `p_<class>` on people or blocks held out of each training set. No predicted class changes.
calibrate_probabilities: true
