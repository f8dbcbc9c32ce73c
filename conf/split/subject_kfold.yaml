# Folds of whole subjects, stratified where each has one label. It asks what `loso` asks, with fewer fits.
_target_: creativenet.SubjectKFold
name: subject_kfold
n_folds: 5
gap_s: 2.0
validation_fraction: 0.2
allow_leakage: false
