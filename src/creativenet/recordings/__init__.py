"""Files to recordings: readers, channel names, study layouts, public sets and the simulator."""
