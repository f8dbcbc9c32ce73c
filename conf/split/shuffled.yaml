# Tests windows sampled at random within each subject, as many papers do. Overlapping windows make it leak.
_target_: creativenet.Shuffled
name: shuffled
scheme: kfold
n_folds: 5
test_fraction: 0.2
repeats: 1
pool_subjects: false
validation_fraction: 0.2
allow_leakage: false
