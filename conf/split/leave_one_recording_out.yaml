# Tests each of a subject's files in turn. Does it hold in another recording?
_target_: creativenet.LeaveOneRecordingOut
name: leave_one_recording_out
gap_s: 2.0
pool_subjects: false
validation_fraction: 0.2
allow_leakage: false
