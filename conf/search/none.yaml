# No search.
_target_: creativenet.Search
name: none
