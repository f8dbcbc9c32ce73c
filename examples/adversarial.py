"""A network that learns the task while hiding who did it, beside the same network without the adversary."""

import lightning as L
import torch
from find_data import study
from torch import nn
from torch.nn.functional import cross_entropy

import creativenet as cn


class Adversarial(L.LightningModule):
    def __init__(self, shape, n_classes, n_values, weight=0.3):
        super().__init__()
        self.weight = weight
        self.filters = nn.Sequential(nn.Conv1d(shape[0], 64, 1), nn.Conv1d(64, 64, 33, 2, groups=64))
        self.norm = nn.Sequential(nn.BatchNorm1d(64), nn.Dropout(0.3))
        self.task = nn.Linear(64, n_classes)
        self.adversary = nn.Linear(64, n_values["subject"])

    def forward(self, x):
        features = self.norm(self.filters(x).var(-1).log())
        return self.task(features), features

    def training_step(self, batch, batch_idx):
        x, y, columns = batch
        logits, features = self(x)
        # The same values, but the filters get the adversary's gradient reversed.
        reversed_features = (1 + self.weight) * features.detach() - self.weight * features
        subject_loss = cross_entropy(self.adversary(reversed_features), columns["subject"])
        self.log("subject_loss", subject_loss)
        return cross_entropy(logits, y) + subject_loss

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


if __name__ == "__main__":
    overrides = [
        "data=folder",
        f"data.root={study('sam40')}",
        "data.windows.step_s=2",
        "split=subject_kfold",
        "split.n_folds=3",
        "trainer.batch_columns=[subject]",
        "trainer.draws_per_epoch=1024",
        "baseline=null",
    ]
    runs = [
        cn.train(
            *overrides, f"model.options.weight={weight}", f"output_dir=outputs/{name}", network=Adversarial
        )
        for name, weight in (("with_adversary", 0.3), ("without", 0))
    ]
    print(cn.compare(runs, out="outputs/adversarial").verdict)
