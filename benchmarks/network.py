"""The shipped network against the first one: accuracy, wrong answers that look right, and time."""

from .timing import fastest, print_table  # isort: skip

import argparse

import torch

from torch_dolsbl import UnrolledDoLSBL
from torch_dolsbl._problems.scores import nse_db
from torch_dolsbl._problems.synthetic import block_sparse

from .outside_data import ROWS, data_folder, recording
from .stated import CASES, stated

NETWORKS = {name: UnrolledDoLSBL.pretrained(name) for name in ("v1", "default")}


def median(values):
    return float(values.double().quantile(0.5))


def errors(y, H, x):
    return [f"{median(nse_db(network(y, H).x, x)):.1f}" for network in NETWORKS.values()]


def accuracy(count, seed):
    rows = []
    for name in CASES:
        trials, best = stated(name, count, seed)
        rows.append([name, f"{best:.1f}", *errors(*trials[:3])])
    for name in ROWS if data_folder().is_dir() else ():
        rows.append([name, "", *errors(*recording(name, data_folder(), count, seed)[:3])])
    print_table(["median NSE (dB)", "oracle", *NETWORKS], rows)


def traps(count, seed):
    y, H, x, *_ = block_sparse(count, seed, double=True)
    rows = [["the paper's setting, NSE (dB)", *errors(y, H, x)]]
    for name, factor in ("zero", 0), ("repeated", 1):
        more = (torch.cat([a, factor * a[..., :10, :]], -2) for a in (y, H))
        rows.append([f"the same with 10 {name} rows", *errors(*more, x)])
    weak = block_sparse(count // 4, seed, size=(40, 300, 200), snr_db=-10)
    rows.append(["L=200 at -10 dB, NSE (dB)", *errors(*weak[:3])])
    torch.manual_seed(seed)
    noise = torch.randn(count, 60, 1), torch.randn(60, 300)
    results = [network(*noise) for network in NETWORKS.values()]
    found = (f"{median(r.support.sum(-1)):.0f}" for r in results)
    levels = (f"{median(10 * r.noise_var.log10()):+.1f}" for r in results)
    rows += [["real noise alone, active rows", *found], ["its variance, error (dB)", *levels]]
    print_table(["median", *NETWORKS], rows)


def speed(seed):
    rows = []
    for name, (count, repeats, options) in {
        "one problem": (1, 8, {}),
        "batch of 256": (256, 1, {}),
        "batch of 64, one H each": (64, 1, {"shared_H": False}),
        "batch of 64, real, L=1": (64, 1, {"size": (60, 300, 1), "real": True}),
    }.items():
        problem = block_sparse(count, seed, **options)[:2]
        jobs = {
            key: lambda network=network, calls=[problem] * repeats: [network(*c) for c in calls]
            for key, network in NETWORKS.items()
        }
        old, new = fastest(jobs, 9).values()
        rows.append([name, f"{new / old:.2f}"])
    print_table(["", "the default's time over v1's"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=256)
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args()
    torch.set_num_threads(1)
    accuracy(args.trials, args.seed)
    traps(args.trials, args.seed)
    speed(args.seed)
