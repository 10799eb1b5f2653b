"""What the past, known groups, other frequencies and the evidence gain."""

from .timing import print_table  # isort: skip

import argparse
import itertools
import math
import time
import warnings

import numpy as np
import torch

from torch_dolsbl import BayesDoLSBL, DoLSBL, Tracker
from torch_dolsbl._problems.scores import nse_db

from .outside_data import data_folder


def noisy(y, snr_db):
    """With white noise at one level for all, and its variance."""
    noise_var = float(y.abs().square().mean()) * 10 ** (-snr_db / 10)
    return y + noise_var**0.5 * torch.randn_like(y), noise_var


def moving_blocks(M, *, frames=30, streams=12, moves=0.15, blocks=3, length=6, N=200):
    """Blocks that move by a row with this chance, at 20 dB: y (frames, streams, M, 1), H, x."""
    first = (torch.arange(blocks) + 0.2 + 0.4 * torch.rand(streams, blocks)) * (N / blocks)
    steps = torch.randn(frames, streams, blocks).sign() * (
        torch.rand(frames, streams, blocks) < moves
    )
    rows = ((first + steps.cumsum(0)).long().unsqueeze(-1) + torch.arange(length)).flatten(-2) % N
    x = torch.zeros(frames, streams, N).scatter(-1, rows, torch.randn(rows.shape)).unsqueeze(-1)
    H = torch.randn(M, N)
    return noisy(H @ x, 20)[0], H, x


def grouped(count, M=30, groups=50, size=4, active=4):
    """Groups whose rows lie anywhere, at 20 dB: y, H, x and the labels."""
    labels, H = torch.randperm(groups * size) // size, torch.randn(count, M, groups * size)
    on = torch.rand(count, groups).argsort() < active
    x = (torch.randn(count, groups * size) * on[:, labels]).unsqueeze(-1)
    return noisy(H @ x, 20)[0], H, x, labels


def uncalibrated(count=128, M=32, N=96, L=4):
    """Two blocks at 20 dB, through gains that are not known: y, the nominal H, the true one, x."""
    rows = (torch.randint(N - 4, (count, 2, 1)) + torch.arange(4)).flatten(1)
    x = torch.randn(count, N, L, dtype=torch.cfloat)
    x = x * torch.zeros(count, N).scatter(1, rows, 1).unsqueeze(-1)
    H, logs = torch.randn(M, N, dtype=torch.cfloat), torch.randn(M, 2) * torch.tensor([0.2, 0.5])
    true = torch.view_as_complex(logs - logs.mean(0)).exp().unsqueeze(-1) * H
    return noisy(true @ x, 20)[0], H, true, x


def calibrated(y, H, steps=25):
    logs, solver = torch.zeros_like(H[:, :1]).requires_grad_(), BayesDoLSBL()
    adam = torch.optim.Adam([logs], betas=(0.6, 0.99))
    for step in range(steps):
        adam.param_groups[0]["lr"] = 0.15 * (1 - step / steps)
        some = y[torch.randperm(len(y))[:16]]
        adam.zero_grad()
        (-solver.log_evidence(some, (logs - logs.mean()).exp() * H).mean()).backward()
        adam.step()
    return (logs - logs.mean()).exp().detach() * H


def enumerated(y, H, noise_var):
    """log p(y | H), where active rows are N(0, 1) and all counts of them are equally likely."""
    (M, L), N, parts = y.shape, H.shape[1], 1 + y.is_complex()
    supports = torch.tensor([*itertools.product([0.0, 1.0], repeat=N)]).double()
    prior = torch.tensor([-math.log((N + 1) * math.comb(N, int(k))) for k in supports.sum(1)])
    sigma = (H * supports.unsqueeze(1)) @ H.mH + noise_var * torch.eye(M)
    fit = (y.conj() * torch.linalg.solve(sigma, y)).sum((1, 2)).real
    logs = M * math.log(2 * math.pi / parts) + torch.linalg.slogdet(sigma)[1]
    return (prior - parts / 2 * (L * logs + fit)).logsumexp(0)


def shared_variances(y, H, noise_var):
    """Plain SBL by MacKay's update, with one variance for a row at all frequencies, axis −3."""
    gamma, eye = torch.ones_like(H[..., :1, :1, :].real), torch.eye(H.shape[-2])
    for _ in range(100):
        back = torch.linalg.solve((H * gamma) @ H.mH + noise_var * eye, H).mH
        u, q = back @ y, (back * H.mT).sum(-1, keepdim=True).real
        x = gamma.mT * u
        gamma = gamma * (u.abs().square().sum(-3, keepdim=True) / q.sum(-3, keepdim=True)).mT
    return x


def timed(job):
    started = time.perf_counter()
    return job(), time.perf_counter() - started


def tracked(y, H):
    tracker = Tracker(H)
    return torch.stack([tracker(frame).x for frame in y])


def _stream_row(name, y, H, x):
    def windows(count):
        frames = (torch.cat([*y[max(0, t + 1 - count) : t + 1]], -1) for t in range(len(y)))
        return torch.stack([BayesDoLSBL()(a, H).x[..., -1:] for a in frames])

    runs = [timed(job) for job in (lambda: windows(1), lambda: windows(4), lambda: tracked(y, H))]
    errors = (nse_db(found[5:].flatten(0, 1), x[5:].flatten(0, 1)).median() for found, _ in runs)
    return [name, *(f"{a:.1f}" for a in errors), f"{runs[2][1] / runs[0][1]:.1f}"]


def streams():
    rows = [_stream_row(f"M = {M}", *moving_blocks(M, streams=24)) for M in (24, 30, 40)]
    rows.append(_stream_row("M = 30, one stream", *moving_blocks(30, streams=1, frames=200)))
    for name, M, options in [
        ("M = 30, still (held out)", 30, {"moves": 0}),
        ("M = 30, a move in every frame (held out)", 30, {"moves": 1}),
        ("M = 20, eight single rows (held out)", 20, {"blocks": 8, "length": 1}),
        ("M = 60, two blocks of 20 (held out)", 60, {"blocks": 2, "length": 20, "N": 400}),
    ]:
        rows.append(_stream_row(name, *moving_blocks(M, **options)))
    for M in 30, 40:
        _, H, x = moving_blocks(M)
        x = torch.stack([a.roll(int(torch.randint(200, ())), 1) for a in x])
        rows.append(_stream_row(f"M = {M}, unrelated frames", noisy(H @ x, 20)[0], H, x))
    print_table(["median NSE (dB)", "each alone", "the last four", "`Tracker`", "its time"], rows)


def groups():
    y, H, x, labels = grouped(200)
    found = {
        "no groups": BayesDoLSBL()(y, H).x,
        "`groups`": BayesDoLSBL(groups=labels)(y, H).x,
        "the support, as `p_prior`": BayesDoLSBL()(y, H, p_prior=x[..., 0] != 0).x,
    }
    errors = {name: nse_db(a, x) for name, a in found.items()}
    rows = [[name, f"{a.median():.1f}", f"{a.mean():.1f}"] for name, a in errors.items()]
    print_table(["NSE (dB)", "median", "mean"], rows)


def subcarriers():
    """32 antennas through 10 random combiners, which differ among 32 subcarriers."""
    stored, rows = np.load(data_folder() / "fields" / "channels.npz"), []
    A = torch.outer(torch.arange(32) - 15.5, torch.linspace(-1, 1, 65)[:-1]).double()
    A, tones = (1j * torch.pi * A).exp() / 32**0.5, np.arange(-128, 128, 8) / 256
    for model in "ACD":
        turns = np.exp(-2j * np.pi * np.outer(tones, stored[f"delays_{model}"]))
        h = torch.tensor(np.einsum("dap,fp->dfa", stored[f"gains_{model}"], turns)).unsqueeze(-1)
        h = h / h.std((1, 2), keepdim=True)
        W = torch.randn(len(h), 32, 10, 32, dtype=h.dtype).sgn() / 32**0.5
        for snr_db in 20, 5:
            (y, noise_var), H = noisy(W @ h, snr_db), W @ A
            found = [BayesDoLSBL()(y, H).x, shared_variances(y, H, noise_var)]
            found += [DoLSBL(wideband=True)(y, H, given).x for given in (None, noise_var)]
            found.append(BayesDoLSBL(wideband=True)(y, H).x)
            errors = (nse_db((A @ x).flatten(1, 2), h.flatten(1, 2)).mean() for x in found)
            rows.append([f"CDL-{model}, {snr_db} dB", *(f"{a:.1f}" for a in errors)])
    names = "each alone", "plain SBL, told the noise", "`DoLSBL`", "told the noise", "`BayesDoLSBL`"
    print_table(["mean NSE (dB)", *names], rows)


def gains():
    y, H, true, x = uncalibrated()
    learned, seconds = timed(lambda: calibrated(y, H))
    errors = (f"{nse_db(BayesDoLSBL()(y, a).x, x).median():.1f}" for a in (H, learned, true))
    print_table(["nominal H", "learned", "true H", "seconds"], [[*errors, f"{seconds:.1f}"]])


def evidence():
    rows = []
    for M, L, active, snr_db in (8, 1, 2, 20), (8, 3, 2, 20), (8, 3, 3, 10), (16, 1, 3, 20):
        found = []
        for _ in range(40):
            H = torch.randn(M, 12).double().requires_grad_()
            y, noise_var = noisy(
                H.detach()[:, ::4][:, :active] @ torch.randn(active, L).double(), snr_db
            )
            ours, exact = (f(y, H, noise_var) for f in (BayesDoLSBL().log_evidence, enumerated))
            a, b = (torch.autograd.grad(value, H)[0].flatten() for value in (ours, exact))
            found.append([(ours - exact).item(), float(torch.cosine_similarity(a, b, 0))])
        (gap, cosine), spread = np.mean(found, 0), np.std(found, 0)[0]
        rows.append(
            [
                f"{M} × 12, L = {L}, {active} rows, {snr_db} dB",
                f"{gap:+.1f} ± {spread:.1f}",
                f"{cosine:.2f}",
            ]
        )
    print_table(["against enumeration", "nats", "cosine of the gradients for H"], rows)


def main():
    parts = {part.__name__: part for part in (streams, groups, subcarriers, gains, evidence)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hints", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts:
        torch.manual_seed(7)
        parts[name]()


if __name__ == "__main__":
    main()
