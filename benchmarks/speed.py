"""Time per problem at the paper's size and 20 dB in complex64, against NumPy references."""

from .timing import fastest, print_table  # isort: skip

import torch

from torch_dolsbl import DoLSBL, UnrolledDoLSBL
from torch_dolsbl._problems.synthetic import block_sparse

from .references import algorithm_1, mackay_sbl


def main():
    shared, own = block_sparse(256, seed=11), block_sparse(256, seed=12, shared_H=False)
    ys, H = shared.y.numpy(), shared.H.numpy()
    solver, network, auto = DoLSBL(), UnrolledDoLSBL.pretrained(), DoLSBL("auto")

    def batch(module, trials, threads=1):
        def job():
            torch.set_num_threads(threads)
            module(trials.y, trials.H)
            torch.set_num_threads(1)

        return 256, job

    def each(count, solve):
        return count, lambda: [solve(y) for y in ys[:count]]

    torch.set_num_threads(1)
    jobs = {
        "Algorithm 1, NumPy": each(6, lambda y: algorithm_1(y, H)),
        "SBL by row, NumPy": each(32, lambda y: mackay_sbl(y, H, shared.noise_var, each=True)),
        "SBL in norm, NumPy": each(32, lambda y: mackay_sbl(y, H, shared.noise_var)),
        "`DoLSBL()`, batch of 256, one H": batch(solver, shared),
        "the same on two threads": batch(solver, shared, 2),
        "batch of 256, one H each": batch(solver, own),
        "one problem": each(32, lambda y: solver(y, H)),
        "pretrained network, batch of 256": batch(network, shared),
        "pretrained network, one problem": each(32, lambda y: network(y, H)),
        '`tau="auto"`, batch of 256': batch(auto, shared),
        '`tau="auto"`, one problem': each(16, lambda y: auto(y, H)),
    }
    times = fastest({name: job for name, (_, job) in jobs.items()}, rounds=5)
    times = {name: seconds / jobs[name][0] for name, seconds in times.items()}
    references = list(times.values())[:3]
    print_table(
        ["", "ms a problem", "against Algorithm 1", "SBL by row", "SBL in norm"],
        [[n, f"{1e3 * t:.2f}", *(f"{r / t:.3g}×" for r in references)] for n, t in times.items()],
    )


if __name__ == "__main__":
    main()
