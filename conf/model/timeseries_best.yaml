# @package _global_
# Shemyakina et al. 2023: the best of eight classifiers on the samples of two channels.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Blend
  name: timeseries_best
  combine: best
  validation_folds: 1
  enough_windows: null
  members:
    bagged_trees: &member
      _target_: creativenet.Classical
      features: {_target_: creativenet.PrincipalComponents, variance: 0.95}
      standardise: false
      classifier: {_target_: sklearn.ensemble.RandomForestClassifier, n_estimators: 30, max_features: sqrt}
    boosted_trees:
      <<: *member
      classifier:
        _target_: creativenet.BoostedTrees
        n_estimators: 30
        max_leaf_nodes: 21
        learning_rate: 0.1
    tree:
      <<: *member
      classifier: {_target_: sklearn.tree.DecisionTreeClassifier, max_leaf_nodes: 21}
    gaussian_bayes:
      <<: *member
      classifier: {_target_: sklearn.naive_bayes.GaussianNB}
    kernel_bayes:
      <<: *member
      classifier: {_target_: creativenet.KernelNaiveBayes, width: 1.0}
    subspace_knn:
      <<: *member
      classifier: &subspace
        _target_: creativenet.RandomSubspace
        learner: knn
        n_estimators: 30
        share: 0.5
    subspace_discriminant:
      <<: *member
      classifier: {<<: *subspace, learner: discriminant}
    kernel_svm:
      <<: *member
      classifier: {_target_: sklearn.svm.SVC, kernel: rbf, C: 1.0, gamma: scale}
datamodule:
  channels: [Fz, Pz]
  csd: true
  max_rate_hz: 250
