trainer.learning_rate: {low: 0.001, high: 0.03, log: true}
model.spatial_filters: [8, 24, 48]
model.step_hz: [1.0, 2.0, 4.0]
model.dropout: {low: 0.3, high: 0.9}
