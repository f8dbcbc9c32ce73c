"""Networks, and classical models made of features and a classifier."""
