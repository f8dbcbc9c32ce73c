"""Runs folds: the run folder, resume, search, engines and the audit."""
