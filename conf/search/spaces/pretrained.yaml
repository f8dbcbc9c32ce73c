model.finetune: [head, all]
model.backbone_rate: {low: 0.01, high: 1.0, log: true}
