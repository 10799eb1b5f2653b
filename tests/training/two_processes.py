"""Run by ``test_training.py``: DDP starts this script once more for the second rank."""

import sys

import torch
from helpers import small
from lightning import Callback, Trainer

from torch_dolsbl import DoLSBL, UnrolledBayes
from torch_dolsbl.training import _fit, fit, predict
from torch_dolsbl.training._cli import run


class Record(Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_start(self, trainer, module, sample, index):
        self.seen.append(float(sample.noise_var.sum()))

    def on_train_end(self, trainer, module):
        torch.save((self.seen, module.state_dict()), f"fit{trainer.global_rank}.pt")


class Counting(DoLSBL):
    def forward(self, y, H, noise_var):
        with open(f"solved{torch.distributed.get_rank()}.txt", "a") as file:
            file.write("." * len(y))
        return super().forward(y, H, noise_var)


if __name__ == "__main__":
    if sys.argv[1] == "fit":
        run([*sys.argv[1:], "--trainer.callbacks+=__main__.Record"])
    elif sys.argv[1] == "examples":
        torch.manual_seed(0)
        network, H, x = UnrolledBayes(2), torch.randn(8, 20), torch.rand(50, 20)
        options = {"logger": False, "enable_checkpointing": False, "callbacks": [Record()]}
        trainer = Trainer(accelerator="cpu", devices=2, strategy=sys.argv[2], **options)
        _fit._MOST_STEPS = 6
        fit(network, H, x=x, trainer=trainer)
        if trainer.is_global_zero:
            network.save("trained.npz")
    else:
        trainer = Trainer(accelerator="cpu", devices=2, strategy=sys.argv[1], logger=False)
        trials = small(7, shared_H=False)
        result = predict(Counting(), trials.y, trials.H, trainer=trainer, batch_size=3)
        torch.save(result.x, f"predict{trainer.global_rank}.pt")
