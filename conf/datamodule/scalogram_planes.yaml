# Every channel's log scalogram, as (planes, frequencies, time bins). It is scaled by the mean of each plane
# and frequency, and one standard deviation.
_target_: creativenet.ScalogramPlanes
name: scalogram_planes
channels: null
csd: false
low_hz: 1.0
high_hz: 40.0
step_hz: 1.0
bandwidth_hz: 0.6
time_bins: 4
whiten: true
mixtures: ${oc.select:split.pool_subjects,false}
relative: true
