# No alignment.
_target_: creativenet.Alignment
name: none
