"""Features and a scikit-learn classifier."""
