# Writes only the run's own files, and sends nothing anywhere.
_target_: creativenet.Logger
name: csv
