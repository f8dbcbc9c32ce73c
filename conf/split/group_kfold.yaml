_target_: creativenet.splits.grouped.GroupKFold
name: group_kfold
by: null
n_folds: 5
within_subject: true
gap_s: 2.0
validation_fraction: 0.2
allow_leakage: false
