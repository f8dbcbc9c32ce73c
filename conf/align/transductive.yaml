# Aligns on all of a subject's windows, test windows included, without labels. It holds for a finished
# recording with a like mix of classes, and raises the warning `transductive`.
_target_: creativenet.Transductive
name: transductive
method: whiten
per: auto
