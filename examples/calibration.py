"""An array learns its sensors' gains and phases from its own measurements, by the evidence."""

import warnings

import torch
from matplotlib.figure import Figure

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, doa

torch.manual_seed(0)
warnings.simplefilter("ignore", ConvergenceWarning)  # while H is still far off
M, N, count = 24, 64, 96
H = doa.steering(30 * torch.rand(M), doa.sine_grid(N))
x = torch.randn(count, N, 4, dtype=torch.cfloat) * (torch.rand(count, N, 1).argsort(1) < 4)
errors = torch.complex(0.2 * torch.randn(M, 1), 0.4 * torch.randn(M, 1))
errors = errors - errors.mean()  # a gain that all sensors share could as well be in x
y = errors.exp() * H @ x + 0.2 * torch.randn(count, M, 4, dtype=torch.cfloat)

solver, logs = BayesDoLSBL(), torch.zeros_like(errors, requires_grad=True)
adam, steps, evidence = torch.optim.Adam([logs], betas=(0.6, 0.99)), 24, []
for step in range(steps):
    adam.param_groups[0]["lr"] = 0.15 * (1 - step / steps)
    found = solver.log_evidence(y[step % 6 :: 6], (logs - logs.mean()).exp() * H).mean()
    adam.zero_grad()
    (-found).backward()
    adam.step()
    evidence.append(found.item())
learned = (logs - logs.mean()).detach()

before, after, best = (
    20 * ((solver(y, a.exp() * H).x - x).norm() / x.norm()).log10()
    for a in (0 * errors, learned, errors)
)
print(f"Nominal H: {before:.1f} dB. Calibrated: {after:.1f} dB. True H: {best:.1f} dB")

figure = Figure(figsize=(8.5, 2.8), layout="constrained")
left, right = figure.subplots(1, 2)
left.plot(evidence)
left.set(xlabel="step", ylabel="log evidence (nats)")
right.plot(errors.imag.rad2deg(), "ko", fillstyle="none", label="true")
right.plot(learned.imag.rad2deg(), "C0.", label="learned")
right.set(xlabel="sensor", ylabel="phase error (degrees)")
right.legend(fontsize=8)
figure.savefig("calibration.png")
assert after < best + 1
