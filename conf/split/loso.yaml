_target_: creativenet.splits.unseen.LeaveOneSubjectOut
name: loso
gap_s: 2.0
validation_fraction: 0.2
allow_leakage: false
