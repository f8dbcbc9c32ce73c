# Aligns each subject or session on data that are never tested, without labels. It holds for live use.
_target_: creativenet.OnCalibration
name: calibration
method: whiten
per: auto
calibration_s: 30.0
gap_s: 2.0
