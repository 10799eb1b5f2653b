"""Map a line of sources and a point from the cross-spectral matrix of 56 noisy microphones."""

import torch
from matplotlib.figure import Figure

from torch_dolsbl import doa

torch.manual_seed(0)
k = torch.arange(56.0)
microphones = torch.view_as_real(torch.polar(0.6 * (k / 56).sqrt(), 2.4 * k))  # a spiral, in metres
down, along = torch.linspace(-0.6, 0.6, 25), torch.linspace(-0.9, 0.9, 37)
points = torch.cartesian_prod(down, along, torch.tensor([1.2]))
H = doa.point_steering(microphones, points, wavelength=343 / 2000)

power = torch.zeros(25, 37)
power[8, 6:24], power[17, 28] = 0.2, 1
x = power.view(-1, 1).sqrt() * torch.randn(len(points), 500, dtype=torch.cfloat)
y = H @ x + 2 * torch.randn(56, 500, dtype=torch.cfloat)
csm = y @ y.mH / 500

found = doa.source_powers(csm, H, grid=(25, 37)).view(25, 37)
beams = ((csm @ H) * H.conj()).sum(0).real / H.norm(dim=0) ** 4
error = 10 * (found[6:11].sum() / power[8].sum()).log10()
print(f"The line's total power is off by {error:.2f} dB")

figure = Figure(figsize=(8.5, 2.3), layout="constrained")
panels = {"true": power, "delay and sum": beams.view(25, 37), "source_powers": found}
for axes, (title, a) in zip(figure.subplots(1, 3, sharey=True), panels.items(), strict=True):
    shown = axes.pcolormesh(along, down, 10 * (a + 1e-9).log10(), vmin=-18, vmax=1, cmap="Greys")
    axes.set(title=title, xlabel="m", aspect="equal")
figure.colorbar(shown, label="dB")
figure.savefig("source_map.png")
assert abs(error) < 0.5
