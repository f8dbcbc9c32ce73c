_target_: creativenet.experiment.search.Search
name: none
