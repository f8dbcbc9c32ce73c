"""Flaws of a study that give a high score on meaningless labels, and the audit that rules them out.

Each flaw is one module. Its `check_*` function looks for the flaw before any model is trained, and its
`control` refits a finished run's model without it. `checks` applies the former, and `verdict` the latter.
"""
