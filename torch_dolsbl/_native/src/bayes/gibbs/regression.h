// The ridge regression of Y, and of every column, on the K active columns A.
//
// With the ridges ρ = λ/g and S = (G_AA + diag ρ)⁻¹, the active rows have the mean μ = S H_AᴴY and
// the covariance λS. Column n has the coefficients Wₙ = S G_An, and leaves
//
//     qₙ = Gₙₙ − G_nA Wₙ        uₙ = hₙᴴ(Y − H_A μ)
//
// Switching it on adds ‖uₙ‖²/(λ(qₙ + ρ)) − L log(1 + qₙ/ρ) to the log-likelihood, half for real
// data. A switch is the sweep operator of stepwise regression. A row leaves through its own entry
// of S, so nothing cancels however high the SNR is.
//
// A prior mean κ√g adds κ√(λρ) to the row's own u, and takes Σκ² from that gain.
#pragma once

#include "bayes/gibbs/chain.h"
#include "bayes/gibbs/columns.h"

namespace dolsbl {

template <bool C>
class Regression {
    using Rows = Matrix<double, C>;
    using Scalar = Number<double, C>;
    static constexpr Index step = lanes<double>;

public:
    const Index N, L, capacity;
    Index K = 0, switches = 0;
    Index* rows;
    double *ridges, *q;
    Rows Uh, W, G, S, mean;  // G holds the active rows of HᴴH
    Rows YhH;
    Offsets offsets;
    double lam = 0;

    Regression(Arena& arena, const Call& call, Columns<C>& columns)
        : N(call.N),
          L(call.L),
          capacity(std::min(N, MOST_ACTIVE)),
          rows(arena.array<Index>(capacity)),
          ridges(arena.array<double>(capacity)),
          q(arena.array<double>(columns.H.Np)),
          Uh(arena, L, columns.H.Np),
          W(arena, capacity, Uh.stride),
          G(arena, capacity, Uh.stride),
          S(arena, capacity, capacity),
          mean(arena, capacity, L),
          YhH(arena, L, Uh.stride),
          offsets{arena.array<double>(L)},
          columns_(columns),
          weights_(arena, capacity, 1) {}

    // Starts afresh from these rows, which clears rounding. They may be its own.
    NOINLINE void reset(const Index* active, const double* given_ridges, Index count) {
        K = 0;
        copy_rows(Uh, YhH, L, N, double(1));
        std::copy_n(columns_.H.energy, Uh.stride, q);
        for (Index i = 0; i < count; ++i) add(active[i], given_ridges[i]);
    }

    NOINLINE void add(Index n, double ridge) {
        const double inverse = 1 / (at_least(q[n], LEAST_ORTHOGONAL) + ridge);
        const double pull = std::sqrt(lam * ridge);
        const Rows e = W.from(K);  // hₙᴴ(I − H_A S H_Aᴴ)H
        if (rows[K] != n) columns_.copy_row(G.from(K), n);
        for (Index k = 0; k < K; ++k) weights_.set(k, 0, W.at(k, n));
        copy_rows(e, G.from(K), 1, N, double(1));
        mix<Mix::subtract_conjugate>(e, N, weights_, G, K);
        for (Index m = 0; m < N; m += step) store(q + m, load(q + m) - abs2(e.get(0, m)) * inverse);
        scale_row(e, N, inverse);
        for (Index l = 0; l < L; ++l) {
            const Scalar u = Uh.at(l, n) + Scalar{offsets.kappa[l] * pull, 0};
            mean.set(K, l, conj(u) * inverse);
            subtract(Uh.from(l), u, e);
        }
        for (Index k = 0; k < K; ++k) {
            const Scalar w = weights_.at(k, 0);
            subtract(W.from(k), w, e);
            for (Index l = 0; l < L; ++l) mean.set(k, l, mean.at(k, l) - w * mean.at(K, l));
            for (Index j = 0; j < K; ++j)
                S.set(k, j, S.at(k, j) + w * conj(weights_.at(j, 0)) * inverse);
            S.set(k, K, w * -inverse), S.set(K, k, conj(w) * -inverse);
        }
        S.set(K, K, {inverse, 0});
        rows[K] = n, ridges[K] = ridge, ++K, ++switches;
    }

    // The last row takes the place of the one that leaves.
    NOINLINE void remove(Index i) {
        const double inverse = 1 / S.at(i, i).re;
        const Index last = --K;
        ++switches;
        rows[i] = rows[last], ridges[i] = ridges[last];
        copy_rows(G.from(i), G.from(last), 1, N, double(1));
        // A row that all but repeated others has left little of them but rounding.
        if (!(inverse > LEAST_PIVOT)) return reset(rows, ridges, K);
        for (Index m = 0; m < N; m += step) store(q + m, load(q + m) + abs2(W.get(i, m)) * inverse);
        for (Index l = 0; l < L; ++l)
            subtract(Uh.from(l), conj(mean.at(i, l)) * -inverse, W.from(i));
        for (Index k = 0; k <= last; ++k) {
            if (k == i) continue;
            const Scalar share = S.at(k, i) * inverse;
            subtract(W.from(k), share, W.from(i));
            for (Index l = 0; l < L; ++l) mean.set(k, l, mean.at(k, l) - share * mean.at(i, l));
            for (Index j = 0; j <= last; ++j) S.set(k, j, S.at(k, j) - share * S.at(i, j));
        }
        copy_rows(W.from(i), W.from(last), 1, N, double(1));
        for (Index l = 0; l < L; ++l) mean.set(i, l, mean.at(last, l));
        for (Index j = 0; j <= last; ++j) S.set(i, j, S.at(last, j));
        for (Index j = 0; j < last; ++j) S.set(j, i, S.at(j, last));
    }

    // A new problem may have another H, so the rows of G that are held no longer serve.
    void forget() { std::fill_n(rows, capacity, -1); }

    // 1/Sᵢᵢ, which is q + ρ of the row at place i while it is out.
    double pivot(Index i) const { return 1 / at_least(S.at(i, i).re, 1 / (1 + ridges[i])); }

    Index place_of(Index n) const { return std::find(rows, rows + K, n) - rows; }

private:
    Columns<C>& columns_;
    Rows weights_;

    // out −= factor × row.
    INLINE void subtract(Rows out, Scalar factor, Rows row) const {
        for (Index m = 0; m < N; m += step) out.put(0, m, out.get(0, m) - row.get(0, m) * factor);
    }
};

}  // namespace dolsbl
