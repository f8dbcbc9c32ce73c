# No search.
_target_: creativenet.experiment.search.Search
name: none
