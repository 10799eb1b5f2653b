"""`doa.source_powers` beside CLEAN-SC, on simulated maps and on a measured airfoil."""

from .timing import fastest, print_table  # isort: skip

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from torch_dolsbl import doa

from .outside_data import data_folder

GRID, STEP, HEIGHT = (31, 21), 0.06, 1.2


def clean_sc(C, H, gain=0.6, rounds=100):
    """Sijtsma (2007), with the diagonal removed."""
    C, H = C.numpy().copy(), H.numpy()
    np.fill_diagonal(C, 0)
    energy, powers = abs(H) ** 2, np.zeros(H.shape[1])
    norms = energy.sum(0) ** 2 - (energy**2).sum(0)
    beams = ((C @ H) * H.conj()).sum(0).real / norms
    for _ in range(rounds):
        n = beams.argmax()
        if (peak := beams[n]) <= 0:
            break
        w, h = H[:, n] / norms[n] ** 0.5, H[:, n]
        for _ in range(20):
            own = abs(h) ** 2
            h = (C @ w / peak + own * w) / np.sqrt(1 + own @ abs(w) ** 2)
        part = gain * peak * (np.outer(h, h.conj()) - np.diag(abs(h) ** 2))
        if abs(C - part).sum() >= abs(C).sum():
            break
        C -= part
        powers[n] += gain * peak
        beams -= gain * peak * (abs(h.conj() @ H) ** 2 - abs(h) ** 2 @ energy) / norms
    return torch.tensor(powers)


def spiral(count=56, radius=0.6):
    k = torch.arange(count, dtype=torch.float64)
    return torch.view_as_real(torch.polar(radius * ((k + 0.5) / count).sqrt(), 2.4 * k))


def simulated(rng, kind):
    """Sources off the grid, noisy microphones with errors: C, H, the map blurred by a cell."""
    cells = np.indices(GRID).reshape(2, -1).T - np.array(GRID) // 2
    a, b, c = rng.uniform(-0.4, 0.4, (3, 2))
    extended = {
        "points": [a],
        "a line": np.linspace(a, b, 40),
        "a patch": rng.normal(a, 0.1, (80, 2)),
    }
    places = np.r_[extended[kind], [b, c]]
    powers = np.r_[np.full(len(places) - 2, 2 / (len(places) - 2)), 1, 1]
    wavelength, error, L = (
        rng.choice(a) for a in ([0.5, 0.25, 0.12], [0.02, 0.1, 0.3], [100, 1000])
    )
    H, A = (
        doa.point_steering(spiral(), np.c_[xy, np.full(len(xy), HEIGHT)], wavelength, torch.cdouble)
        for xy in (STEP * cells, places)
    )
    gains = np.exp(error * rng.standard_normal((len(A), 2)) @ [0.5, 1j])[:, None]
    x, noise = (rng.normal(0, 0.5**0.5, (n, L, 2)) @ [1, 1j] for n in (len(places), len(A)))
    y = gains * (A.numpy() @ (powers[:, None] ** 0.5 * x)) + rng.choice([0.3, 2]) * noise
    apart = ((cells[:, None] - places / STEP) ** 2).sum(-1)
    return torch.tensor(y @ y.conj().T / L), H, np.exp(-apart / 2) @ powers / (2 * np.pi)


def map_error_db(powers, truth):
    found = gaussian_filter(powers.numpy().reshape(GRID), 1.0, mode="constant").ravel()
    return 10 * np.log10(((found - truth) ** 2).sum() / (truth**2).sum())


def methods(grid):
    return {
        "CLEAN-SC": clean_sc,
        "`source_powers`": doa.source_powers,
        "with `grid`": lambda C, H: doa.source_powers(C, H, grid=grid),
    }


def airfoil(index):
    """Three microphones in four fit the map, which predicts the cross-spectra of the others."""
    stored = np.load(data_folder() / "fields" / "airfoil.npz")
    points = np.c_[np.indices((41, 21)).reshape(2, -1).T / 10 - [2, 1], np.full(861, 2.3)]
    H = doa.point_steering(stored["mics"], points, 338.21 / stored["freq"][index], torch.cdouble)
    C, used = torch.tensor(stored["csm"][index]).cdouble(), torch.arange(len(H)) % 4 != 1
    unseen = ~(used[:, None] & used) & ~torch.eye(len(H), dtype=torch.bool)
    given, cells = (C[used][:, used], H[used]), [f"airfoil, {stored['freq'][index]} Hz"]
    for method in methods((41, 21)).values():
        error = ((H * method(*given)) @ H.mH - C)[unseen].norm() / C[unseen].norm()
        seconds = fastest({0: lambda method=method: method(*given)})[0]
        cells.append(f"{20 * error.log10():.1f} in {1e3 * seconds:.0f} ms")
    return cells


def main():
    torch.set_num_threads(1)
    rng, rows = np.random.default_rng(11), []
    for kind in "points", "a line", "a patch":
        scenes = [simulated(rng, kind) for _ in range(24)]
        each = (
            [map_error_db(f(C, H), truth) for C, H, truth in scenes] for f in methods(GRID).values()
        )
        rows.append([kind, *(f"{np.mean(errors):.1f}" for errors in each)])
    print_table(["error (dB)", *methods(GRID)], rows + [airfoil(index) for index in (0, 1)])


if __name__ == "__main__":
    main()
