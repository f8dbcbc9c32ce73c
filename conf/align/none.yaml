_target_: creativenet.splits.alignment.Alignment
name: none
