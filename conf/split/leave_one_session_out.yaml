# Tests each of a subject's sessions in turn. Does it hold on another day?
_target_: creativenet.LeaveOneSessionOut
name: leave_one_session_out
gap_s: 2.0
pool_subjects: false
validation_fraction: 0.2
allow_leakage: false
