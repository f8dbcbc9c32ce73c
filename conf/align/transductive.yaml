_target_: creativenet.splits.alignment.Transductive
name: transductive
method: whiten
per: auto
