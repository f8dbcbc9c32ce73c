_target_: creativenet.splits.leave_one_out.Calibrated
name: calibrated
calibration_s: 20.0
curve: true
gap_s: 2.0
validation_fraction: 0.2
allow_leakage: false
