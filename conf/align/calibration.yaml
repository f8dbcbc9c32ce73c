_target_: creativenet.splits.alignment.OnCalibration
name: calibration
method: whiten
per: auto
calibration_s: 30.0
gap_s: 2.0
