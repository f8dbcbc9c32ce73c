# No alignment.
_target_: creativenet.splits.alignment.Alignment
name: none
