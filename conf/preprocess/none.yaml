# No cleaning.
{}
