"""Ongoing EEG linked to the music that was playing (Cong et al. 2013)."""
