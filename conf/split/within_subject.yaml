# Tests each of k stretches of a subject in turn: consecutive whole blocks, or slices of a class that has
# fewer than k.
_target_: creativenet.WithinSubject
name: within_subject
n_folds: 5
gap_s: 2.0
pool_subjects: false
validation_fraction: 0.2
allow_leakage: false
