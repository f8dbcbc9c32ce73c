# Tunes hyperparameters with Optuna inside each fold, on its validation data.
_target_: creativenet.Optuna
name: optuna
n_trials: 20  # in each fold
parallel_trials: 4
random_trials: 8
inner_folds: null  # null: 5 for a classical model, 1 for a network or a blend
prune: true
space: null  # null: spaces/<model>.yaml
