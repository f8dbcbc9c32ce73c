"""The tangent space on eegmat."""

from study import eegmat
from tangent import covariances, cross_validated

print(cross_validated(*eegmat(covariances)))
