model.members.kernel_svm.classifier.C: {low: 0.01, high: 100.0, log: true}
model.members.tree.classifier.max_leaf_nodes: {low: 4, high: 64, log: true}
model.members.kernel_bayes.classifier.width: {low: 0.25, high: 4.0, log: true}
