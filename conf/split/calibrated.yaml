# Tests each subject on a model that is trained on the others, and then adapted on a short labelled stretch of
# theirs. Does it hold after a short calibration?
_target_: creativenet.Calibrated
name: calibrated
calibration_s: 20.0
curve: true
gap_s: 2.0
validation_fraction: 0.2
allow_leakage: false
