_target_: creativenet.splits.leave_one_out.LeaveOneSessionOut
name: leave_one_session_out
gap_s: 2.0
validation_fraction: 0.2
allow_leakage: false
