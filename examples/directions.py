"""An extended source and two point sources closer than a beamwidth, seen by 20 sensors."""

import torch

from torch_dolsbl import doa

torch.manual_seed(0)
positions = doa.line_array(20, spacing=0.5)
angles = torch.cat([torch.linspace(-32, -24, 17), torch.tensor([10.0, 14.0])])
amplitudes = torch.cat([torch.full((17,), 0.4), torch.ones(2)])
waves = amplitudes[:, None] * torch.randn(len(angles), 40, dtype=torch.cfloat)
y = doa.steering(positions, angles) @ waves + 0.3 * torch.randn(20, 40, dtype=torch.cfloat)

spectrum = doa.locate(y, positions)
for angle, low, high, power in spectrum.sources:
    print(f"{angle:.1f}°, from {low:.1f}° to {high:.1f}°, {power:.1f} dB")
assert len(spectrum.sources) == 3
doa.plot(spectrum).savefig("directions.png")
