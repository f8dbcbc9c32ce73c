# Trains on some values of a column, and tests on others. Does it carry over to another task or site?
_target_: creativenet.Transfer
name: transfer
by: null
train: null
test: null
within_subject: true
gap_s: 2.0
pool_subjects: false
validation_fraction: 0.2
allow_leakage: false
