// Given the support: X from its Gaussian posterior, and from X the variances and the noise.
//
// log g is normal, with a normal centre and an inverse-gamma squared spread. λ has the prior 1/λ.
#pragma once

#include "bayes/gibbs/chain.h"
#include "bayes/gibbs/columns.h"

namespace dolsbl {

template <bool C>
class Variances {
    using Rows = Matrix<double, C>;
    using Scalar = Number<double, C>;
    static constexpr double half = C ? 1 : 0.5;

public:
    Rows Yt;
    double spare_energy = 0, spare_snapshots = 0;  // of the snapshots that hold noise alone

    Variances(Arena& arena, const Call& call, const Columns<C>& columns)
        : Yt(arena, call.L, columns.H.Mp),
          M(call.M),
          L(call.L),
          capacity_(std::min(call.N, MOST_ACTIVE)),
          columns_(columns),
          factor_(arena, padded<double>(capacity_), 2 * padded<double>(capacity_) + lanes<double>),
          pulled_(arena.array<Scalar>(capacity_)),
          white_(arena.array<Scalar>(capacity_)),
          shaken_(arena.array<Scalar>(capacity_)),
          energies_(arena.array<double>(capacity_)),
          alongs_(arena.array<double>(capacity_)),
          roots_(arena.array<double>(capacity_)),
          residual_(arena, 2, columns.H.Mp) {}

    // Rows that together explain Y's unit power would have about this log g.
    double usual_centre() const { return std::log(double(M) / USUAL_ROWS); }

    // Adds the posterior of X to the chain's sums, and draws the variances. Gives the λ that was
    // drawn, and in `log_likelihood` that of the state before.
    NOINLINE double update(MarkovChain<C>& chain, Rows YhH, Offsets offsets,
                           double& log_likelihood) {
        const Index K = chain.K;
        const double lam = chain.lam, snapshots = double(L) + spare_snapshots;
        const Rows W = factorize(chain);  // S = WᴴW
        double log_det = 0, misfit = spare_energy, residual = spare_energy;
        for (Index i = 0; i < K; ++i) {
            double variance = 0;
            for (Index k = i; k < K; ++k) variance += abs2(W.at(k, i));
            roots_[i] = std::exp(chain.log_g[i] / 2);
            chain.squares[chain.rows[i]] += double(L) * lam * variance;
            chain.power[chain.rows[i]] += roots_[i] * roots_[i] * (1 + offsets.energy / double(L));
            log_det += chain.log_g[i] - std::log(lam * abs2(W.at(i, i)));
            energies_[i] = alongs_[i] = 0;
        }
        for (Index l = 0; l < L; ++l) {
            const double kappa = offsets.kappa[l];
            for (Index i = 0; i < K; ++i) {
                pulled_[i] = conj(YhH.at(l, chain.rows[i])) + Scalar{kappa * lam / roots_[i], 0};
                Scalar z = {};
                for (Index j = 0; j <= i; ++j) z = z + W.at(i, j) * pulled_[j];
                white_[i] = z,
                shaken_[i] = z + chain.random.template gaussian<C>() * std::sqrt(lam);
            }
            for (int which = 0; which < 2; ++which)
                copy_rows(residual_.from(which), Yt.from(l), 1, M, double(1));
            for (Index i = 0; i < K; ++i) {
                const Index n = chain.rows[i];
                Scalar mean = {}, drawn = {};
                for (Index k = i; k < K; ++k) {
                    mean = mean + conj(W.at(k, i)) * white_[k],
                    drawn = drawn + conj(W.at(k, i)) * shaken_[k];
                }
                chain.x.set(l, n, chain.x.at(l, n) + mean), chain.squares[n] += abs2(mean);
                energies_[i] += abs2(drawn), alongs_[i] += kappa * drawn.re;
                misfit += abs2(mean * (1 / roots_[i]) - Scalar{kappa, 0}) * lam;
                // The residuals are formed outright: as differences of energies they would cancel.
                for (Index m = 0; m < M; m += lanes<double>) {
                    const auto h = columns_.H.Ht.get(n, m);
                    residual_.put(0, m, residual_.get(0, m) - h * mean);
                    residual_.put(1, m, residual_.get(1, m) - h * drawn);
                }
            }
            misfit += energy(residual_, 1, M), residual += energy(residual_.from(1), 1, M);
        }
        log_likelihood =
            -half * (double(L) * log_det + snapshots * double(M) * std::log(lam) + misfit / lam);
        draw_variances(chain, offsets.energy);
        return half * residual / chain.random.gamma(half * snapshots * double(M));
    }

private:
    const Index M, L, capacity_;
    const Columns<C>& columns_;
    Rows factor_;
    Scalar *pulled_, *white_, *shaken_;
    double *energies_, *alongs_, *roots_;  // of each row: ‖x‖², κᵀx and √g
    Rows residual_;

    Rows factorize(const MarkovChain<C>& chain) {
        const Index K = chain.K, width = padded<double>(K);
        const Rows a{factor_.re, factor_.im, 2 * width + lanes<double>};
        for (double jitter = LEAST_ORTHOGONAL;; jitter *= 100) {
            clear(a, K);
            for (Index i = 0; i < K; ++i) {
                for (Index j = i; j < K; ++j)
                    a.set(i, j, columns_.entry(chain.rows[i], chain.rows[j]));
                a.set(i, i,
                      {a.at(i, i).re + at_least(chain.lam * std::exp(-chain.log_g[i]), jitter), 0});
            }
            if (factor(a, K) || jitter > 1) return a.from(0, width);
        }
    }

    // Each log g by Metropolis steps, and then its centre and spread.
    void draw_variances(MarkovChain<C>& chain, double offset) const {
        Random& random = chain.random;
        const double K = double(chain.K), precision = 1 / (chain.spread * chain.spread);
        const double reach = 2 / std::sqrt(half * (double(L) + offset / 2) + precision);
        double total = 0, squares = 0;
        for (Index i = 0; i < chain.K; ++i) {
            const auto density = [&](double t) {
                const double off = t - chain.centre, scale = std::exp(-t / 2);
                return -half * (double(L) * t + (energies_[i] * scale - 2 * alongs_[i]) * scale) -
                       precision * off * off / 2;
            };
            double& t = chain.log_g[i];
            double now = density(t);
            for (Index step = 0; step < METROPOLIS_STEPS; ++step) {
                const double proposed = t + reach * random.normal(), then = density(proposed);
                if (std::log(random.uniform()) < then - now) t = proposed, now = then;
            }
            total += t, squares += (t - chain.centre) * (t - chain.centre);
        }
        const double variance = (SPREAD_SCALE + squares / 2) / random.gamma(SPREAD_SHAPE + K / 2);
        const double sure = K / variance + 1 / CENTRE_VARIANCE;
        chain.spread = std::sqrt(variance);
        chain.centre = (total / variance + usual_centre() / CENTRE_VARIANCE) / sure +
                       random.normal() / std::sqrt(sure);
    }
};

}  // namespace dolsbl
