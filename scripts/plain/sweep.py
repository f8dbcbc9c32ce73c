"""braindecode's EEGNet-8,2 at three learning rates, on eegmat."""

import numpy as np
import torch
from braindecode.models import EEGNet
from study import eegmat, folds, score, windows
from training import predict, train

torch.manual_seed(0)
signals, labels, subjects = eegmat(lambda raw: windows(raw.resample(128)).astype(np.float32))
rates = (0.001, 0.003, 0.01)
predicted = np.empty((len(rates), len(labels)), int)
for training, test in folds(subjects):
    x = torch.tensor(signals / np.median(signals[training].std(-1), 0)[:, None])
    for answers, rate in zip(predicted, rates, strict=True):
        network = EEGNet(n_chans=x.shape[1], n_times=x.shape[2], n_outputs=2, batch_norm_momentum=0.1)
        train(network, x[training], labels[training], steps=300, size=16, lr=rate, weight_decay=0.05)
        answers[test] = predict(network, x[test])
print(np.mean([score(labels, answers, subjects) for answers in predicted]))
