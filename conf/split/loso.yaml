# Leaves one subject out. Does it hold in a new person?
_target_: creativenet.LeaveOneSubjectOut
name: loso
gap_s: 2.0
validation_fraction: 0.2
allow_leakage: false
