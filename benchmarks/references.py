"""Plain NumPy and SciPy solvers that share no code with the package. The tests use them too."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize


def covariance(H, gamma, lam):
    return (H * gamma) @ H.conj().T + lam * np.eye(len(H), dtype=H.dtype)


def posterior_mean(Y, H, gamma, lam):
    return gamma[:, None] * (H.conj().T @ np.linalg.solve(covariance(H, gamma, lam), Y))


def energy(A):
    return (A.real**2 + A.imag**2).sum(-1)


def algorithm_1(
    Y, H, noise_var=None, *, tau=0.2, rho=1.0, a0=0.0, b0=1e-6, admm_iter=1, max_iter=200,
    tol=1e-3,
):  # fmt: skip
    """The paper's Algorithm 1, with L-BFGS and an analytic gradient for step 1. Gives x, γ, λ."""
    (M, N), L = H.shape, Y.shape[1]
    w = np.append(np.zeros(N), 0.0 if noise_var is None else np.log(noise_var))
    u, d = np.ones(N - 1), np.ones(N - 1)

    def step_1(w, E, target):
        v = np.exp(w)
        factor = cho_factor(covariance(H, v[:N], v[N]), lower=True, check_finite=False)
        inverse = cho_solve(factor, np.eye(M), check_finite=False)
        q = np.append((H.conj() * (inverse @ H)).sum(0).real, np.trace(inverse).real)
        gap = np.diff(w[:N]) - target
        value = 2 * L * np.log(factor[0].diagonal().real).sum() + rho / 2 * gap @ gap
        gradient = L * v * q - E / v + a0 + 1
        gradient[:N] -= rho * np.diff(gap, prepend=0, append=0)
        gradient[N] *= noise_var is None
        return value + (E / v + (a0 + 1) * w).sum(), gradient

    for _ in range(max_iter):
        previous = w
        theta = posterior_mean(Y, H, np.exp(w[:N]), np.exp(w[N]))
        E = np.append(energy(theta), energy(Y - H @ theta).sum()) + b0
        for _ in range(admm_iter):
            w = minimize(step_1, w, (E, u - d), "L-BFGS-B", jac=True).x
            v = np.diff(w[:N]) + d
            u = np.sign(v) * np.maximum(np.abs(v) - tau / rho, 0)
            d = v - u
        if np.abs(w - previous).max() <= tol:
            break
    gamma, lam = np.exp(w[:N]), np.exp(w[N])
    return posterior_mean(Y, H, gamma, lam), gamma, lam


def mackay_sbl(Y, H, noise_var, *, tol=1e-3, prune=1e-4, each=False, max_iter=1000):
    """Plain SBL by MacKay's fixed point. Rows below ``prune`` times the largest γ are dropped.

    ``tol`` bounds the relative change of γ in the 1-norm, or with ``each`` of every row left.
    """
    N, L = H.shape[1], Y.shape[1]
    active, gamma = np.arange(N), np.ones(N, H.real.dtype)
    for _ in range(max_iter):
        A = H[:, active]
        filters = np.linalg.inv(covariance(A, gamma, noise_var)) @ A
        q = (A.conj() * filters).sum(0).real
        new = gamma * energy(filters.conj().T @ Y) / (L * q)
        step = np.abs(new - gamma)
        change = (step / gamma).max() if each else step.sum() / gamma.sum()
        keep = new > prune * new.max()
        active, gamma = active[keep], new[keep]
        if change < tol:
            break
    x = np.zeros((N, L), Y.dtype)
    x[active] = posterior_mean(Y, H[:, active], gamma, noise_var)
    return x
