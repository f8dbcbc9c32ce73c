# Tests windows sampled at random from all subjects, with one model. Overlapping windows make it leak.
_target_: creativenet.Pooled
name: pooled
scheme: kfold
n_folds: 5
test_fraction: 0.2
repeats: 1
validation_fraction: 0.2
allow_leakage: false
