# Tests each value of a column once, on a model that saw no trial with that value. Does it hold for unseen
# stimuli?
_target_: creativenet.GroupKFold
name: group_kfold
by: null
n_folds: 5
within_subject: true
gap_s: 2.0
pool_subjects: false
validation_fraction: 0.2
allow_leakage: false
