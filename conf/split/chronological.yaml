# Tests the last of each subject's windows of each class. Does it hold later in the session?
_target_: creativenet.Chronological
name: chronological
test_fraction: 0.2
gap_s: 2.0
pool_subjects: false
validation_fraction: 0.2
allow_leakage: false
