trainer.learning_rate: {low: 0.0003, high: 0.03, log: true}
model.members.tangent.classifier.C: {low: 0.01, high: 100.0, log: true}
model.members.spectrum.classifier.C: {low: 0.01, high: 100.0, log: true}
