# Runs folds on this machine, in one process or several.
_target_: creativenet.Local
name: local
workers: 1
threads: null  # for each worker; null: the cores, shared out
