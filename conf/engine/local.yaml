# Runs folds on this machine, in one process or several.
_target_: creativenet.Local
name: local
workers: null  # null: several for each GPU; without a GPU, one for each core where that pays
threads: null  # for each worker; null: the cores, shared out
