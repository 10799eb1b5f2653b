"""Blocks of photographs: `fit` beside a plain unrolled CNN, with the same CPU time to train."""

from .timing import print_table  # isort: skip

import argparse
import contextlib
import io
import time
import timeit
import warnings

import numpy as np
import torch
from lightning import Callback, Trainer
from sklearn.datasets import load_sample_images
from torch import nn

from torch_dolsbl import UnrolledBayes
from torch_dolsbl.training import fit

from .outside_data import data_folder

SIDE, EXAMPLES, TESTED = 32, 6000, ("camera", "coins")
AFTER_TRAINING = 22
"""Seconds of `fit` that go to the error bars and the verdict."""


def tiles(image, stride):
    return torch.as_tensor(image).unfold(0, SIDE, stride).unfold(1, SIDE, stride).flatten(2)


def photographs():
    """Blocks to train on, and the blocks of each photograph in two sets of others."""
    stored = dict(np.load(data_folder() / "learning" / "photographs.npz"))
    tested = [stored.pop(name) for name in TESTED]
    held_out = [a.mean(-1) for a in load_sample_images().images]
    known = []
    for image in stored.values():
        every = tiles(image, 3).flatten(0, 1)
        known.append(every[torch.randint(len(every), (EXAMPLES // len(stored),))])
    sets = [[tiles(a, SIDE).flatten(0, 1).float() / 255 for a in s] for s in (tested, held_out)]
    return torch.cat(known)[torch.randperm(EXAMPLES)] / 255, sets


class Plain(nn.Module):
    """The least-squares linear map, and six rounds of three convolutions and that map again."""

    def __init__(self, H, known):
        super().__init__()
        self.H = H
        self.map = torch.linalg.lstsq((known @ H.T).double(), known.double()).solution.float()
        self.rounds = nn.ModuleList()
        for _ in range(6):
            a, b, c = (nn.Conv2d(m, n, 3, padding=1) for m, n in [(1, 16), (16, 16), (16, 1)])
            self.rounds.append(nn.Sequential(a, nn.ReLU(), b, nn.ReLU(), c))

    def forward(self, y):
        x = y @ self.map
        for cnn in self.rounds:
            contrast = (x - x.mean(-1, keepdim=True)).unflatten(-1, (1, SIDE, SIDE))
            x = x + cnn(4 * contrast).flatten(1) / 10
            x = x + (y - x @ self.H.T) @ self.map
        return x


def plain(H, known, seconds):
    network, end = Plain(H, known), time.process_time() + seconds
    adam = torch.optim.Adam(network.parameters())
    while (left := (end - time.process_time()) / seconds) > 0:
        adam.param_groups[0]["lr"] = 4e-3 * min(left, 20 * (1 - left) + 0.01)
        x = known[torch.randint(len(known), (16,))]
        adam.zero_grad()
        nn.functional.mse_loss(network(x @ H.T), x).log().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1)
        adam.step()
    return network


class Deadline(Callback):
    """Lets the rates fall, and the run end, by the CPU time."""

    def __init__(self, end):
        self.end = end

    def on_train_start(self, trainer, module):
        self.start = time.process_time()

    def on_train_batch_end(self, trainer, module, *rest):
        done = (time.process_time() - self.start) / (self.end - self.start)
        module.decay_steps = max(1, round(trainer.global_step / done))
        trainer.should_stop = done >= 1


def ours(H, known, seconds):
    network, end = UnrolledBayes(grid=(SIDE, SIDE)), time.process_time() + seconds - AFTER_TRAINING
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", callbacks=[Deadline(end)], limit_val_batches=0, **quiet)
    with contextlib.redirect_stdout(io.StringIO()):
        fit(network, H, x=known, snr_db=50, steps=10**5, trainer=trainer)
    return lambda y: network(y.unsqueeze(-1), H).x.squeeze(-1)


def linear(H, known, seconds):
    return Plain(H, known).map.__rmatmul__


@torch.no_grad()
def scores(recover, H, sets):
    errors = [[(recover(x @ H.T).clamp(0, 1) - x).square().mean() for x in s] for s in sets]
    y = sets[0][0] @ H.T
    seconds = min(timeit.repeat(lambda: recover(y), number=1, repeat=5)) / len(y)
    return [*(f"{-10 * np.log10(each).mean():.2f}" for each in errors), f"{1e3 * seconds:.2f}"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.images", description=__doc__)
    parser.add_argument("shares", nargs="*", type=float, default=[0.1, 0.25], help="of M in N")
    parser.add_argument("--seconds", type=float, default=120)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(1)
    warnings.simplefilter("ignore")
    (known, sets), rows = photographs(), []
    for share in args.shares:
        H = torch.linalg.qr(torch.randn(SIDE**2, int(share * SIDE**2)))[0].T.contiguous()
        for name, train in ("linear", linear), ("plain CNN", plain), ("`fit`", ours):
            started = time.process_time()
            recover = train(H, known, args.seconds)
            seconds = f"{time.process_time() - started:.0f}"
            rows.append([f"{share:g}", name, seconds, *scores(recover, H, sets)])
    header = ["M / N", "", "seconds to train", "PSNR (dB)", "held out", "ms a block"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
