// A few rows at once: the posterior of all their patterns, given every other row.
#pragma once

#include <utility>

#include "bayes/gibbs/pattern.h"
#include "bayes/gibbs/regression.h"

namespace dolsbl {

template <bool C>
class Window {
    using Scalar = Number<double, C>;

public:
    const Index size;
    Index rows[WINDOW];
    double ridges[WINDOW];

    Window(Arena& arena, const Call& call)
        : size(std::min(WINDOW, call.N)),
          L(call.L),
          Uh_(arena.array<Scalar>((WINDOW + 1) * WINDOW, L)),
          means_(arena.array<Scalar>(WINDOW, L)) {}

    // Gives the new pattern, as bits. It is not empty unless it `may_be_empty`.
    NOINLINE Index draw(const Regression<C>& fit, const Columns<C>& columns, Pattern& pattern,
                        double lam, bool may_be_empty, Random& random) {
        bool was[WINDOW];
        leave_out(fit, columns, pattern);
        for (Index a = 0; a < size; ++a) was[a] = std::exchange(pattern.active[rows[a]], false);
        scores_[0] = may_be_empty ? 0 : Pattern::taken;
        // A row's own u is read only as it is switched on, so its prior mean can go in now.
        for (Index a = 0; a < size; ++a) {
            const double pull = std::sqrt(lam * ridges[a]);
            for (Index l = 0; l < L; ++l) u(0, a)[l].re += fit.offsets.kappa[l] * pull;
        }
        price_ = fit.offsets.energy;
        enumerate(pattern, 1 / lam, 0, 0, 0, 0);
        for (Index a = 0; a < size; ++a) pattern.active[rows[a]] = was[a];

        const Index count = Index(1) << size;
        const double best = *std::max_element(scores_, scores_ + count);
        double total = 0;
        for (Index i = 0; i < count; ++i)
            total += scores_[i] = scores_[i] < best - 40 ? 0 : std::exp(scores_[i] - best);
        return random.choose(scores_, count, total);
    }

private:
    const Index L;
    // The upper triangle of HᴴPH and the rows of Uᴴ, once for each depth of `enumerate`.
    Scalar Q_[WINDOW + 1][WINDOW][WINDOW];
    Scalar *Uh_, *means_;
    double scores_[1 << WINDOW], price_ = 0;

    Scalar* u(Index depth, Index a) const { return Uh_ + (depth * WINDOW + a) * L; }

    // Q and U with the window's own active rows swept out of the regression.
    void leave_out(const Regression<C>& fit, const Columns<C>& columns, const Pattern& pattern) {
        Scalar W[WINDOW][WINDOW], S[WINDOW][WINDOW];
        Index places[WINDOW], count = 0;
        for (Index a = 0; a < size; ++a) {
            if (pattern.active[rows[a]]) places[count++] = fit.place_of(rows[a]);
            for (Index l = 0; l < L; ++l) u(0, a)[l] = fit.Uh.at(l, rows[a]);
            Q_[0][a][a] = {fit.q[rows[a]], 0};
            for (Index b = a + 1; b < size; ++b) {
                Scalar left = columns.entry(rows[a], rows[b]);
                for (Index k = 0; k < fit.K; ++k)
                    left = left - conj(fit.G.at(k, rows[a])) * fit.W.at(k, rows[b]);
                Q_[0][a][b] = left;
            }
        }
        for (Index i = 0; i < count; ++i) {
            for (Index a = 0; a < size; ++a) W[i][a] = fit.W.at(places[i], rows[a]);
            for (Index j = 0; j < count; ++j) S[i][j] = fit.S.at(places[i], places[j]);
            for (Index l = 0; l < L; ++l) means_[i * L + l] = fit.mean.at(places[i], l);
        }
        for (Index i = 0; i < count; ++i) {
            const double inverse = 1 / at_least(S[i][i].re, 1 / (1 + fit.ridges[places[i]]));
            for (Index a = 0; a < size; ++a) {
                const Scalar w = W[i][a] * inverse;
                for (Index b = a; b < size; ++b) Q_[0][a][b] = Q_[0][a][b] + conj(w) * W[i][b];
                for (Index l = 0; l < L; ++l) u(0, a)[l] = u(0, a)[l] + conj(means_[i * L + l]) * w;
            }
            for (Index k = i + 1; k < count; ++k) {
                const Scalar share = S[k][i] * inverse;
                for (Index a = 0; a < size; ++a) W[k][a] = W[k][a] - share * W[i][a];
                for (Index j = i + 1; j < count; ++j) S[k][j] = S[k][j] - share * S[i][j];
                for (Index l = 0; l < L; ++l)
                    means_[k * L + l] = means_[k * L + l] - share * means_[i * L + l];
            }
        }
    }

    // Scores every pattern that adds rows from `first` on to `bits`.
    void enumerate(Pattern& pattern, double precision, Index depth, Index first, Index bits,
                   double score) {
        const auto& Q = Q_[depth];
        for (Index i = first; i < size; ++i) {
            const double left = at_least(Q[i][i].re, LEAST_ORTHOGONAL),
                         inverse = 1 / (left + ridges[i]);
            double energy = 0;
            for (Index l = 0; l < L; ++l) energy += abs2(u(depth, i)[l]);
            const double gain =
                energy * inverse * precision + double(L) * std::log(ridges[i] * inverse) - price_;
            const double total = scores_[bits | 1 << i] =
                score + gain / (C ? 1 : 2) + pattern.odds(rows[i]);
            if (i + 1 == size) return;
            for (Index a = i + 1; a < size; ++a) {
                const Scalar w = Q[i][a] * inverse;
                for (Index b = a; b < size; ++b) Q_[depth + 1][a][b] = Q[a][b] - conj(w) * Q[i][b];
                for (Index l = 0; l < L; ++l)
                    u(depth + 1, a)[l] = u(depth, a)[l] - u(depth, i)[l] * w;
            }
            pattern.active[rows[i]] = true;
            enumerate(pattern, precision, depth + 1, i + 1, bits | 1 << i, total);
            pattern.active[rows[i]] = false;
        }
    }
};

}  // namespace dolsbl
