// The Gaussian posterior of X given γ and λ, from one factorization of Σ = λI + H diag(γ) Hᴴ.
// It follows `_posterior/dense.py`.
#pragma once

#include "constants.h"
#include "linalg/dictionary.h"

namespace dolsbl {

// The least λ at which rounding leaves Σ positive definite and q accurate to about 1%.
template <class T>
T noise_floor(const T* gamma, Index N, Index M) {
    constexpr T eps = Limits<T>::epsilon();
    Vec<T> total = {};
    for (Index n = 0; n < N; n += lanes<T>) total += load(gamma + n) * load(gamma + n);
    const T margin = T(FLOOR_MARGIN) * std::max(T(2), std::sqrt(T(N) / T(M)));
    return at_least(std::sqrt(sum(total)) * margin * eps, eps);
}

// That, on the posterior that has these columns.
template <class T>
T least_noise(const DictionaryBase<T>& H, const T* gamma, Index N, Index M) {
    return noise_floor(gamma, N, M) * T(H.pooled ? POOLED_FLOOR : 1);
}

// What a problem asks and what it is told. Arrays over rows are zero beyond N.
template <class T>
struct Posterior {
    T* gamma;
    T lam = 0;    // the λ that Σ was built with
    T* q;         // hₙᴴΣ⁻¹hₙ
    T* u_energy;  // ‖uₙ‖² for U = HᴴΣ⁻¹Y
    T residual = 0, noise_share = 0;
    bool factored = false;

    Posterior(Arena& arena, Index room)
        : gamma(arena.array<T>(room)), q(arena.array<T>(room)), u_energy(arena.array<T>(room)) {}

    Vec<T> fit(Index n) const { return load(gamma + n) * load(u_energy + n); }
    Vec<T> share(Index n) const { return load(gamma + n) * at_least(load(q + n), Vec<T>{}); }
};

// Σ, its factors and their products. A thread has one, for the problem in hand.
template <class T, bool C>
class Factorization {
public:
    const Index M, Mp;
    Matrix<T, C> sigma;  // with W beside it
    Matrix<T, C> Vh;     // YᴴΣ⁻¹
    Matrix<T, C> Uh;     // room for Uᴴ = VᴴH
    Matrix<T, C> spare_row;

    // For a Y of at most `snapshots` columns at a time.
    Factorization(Arena& arena, Index rows, Index N, Index snapshots)
        : M(rows),
          Mp(padded<T>(M)),
          // An odd number of vectors keeps the rows from meeting in the cache.
          sigma(arena, Mp, 2 * Mp + lanes<T>),
          Vh(arena, snapshots, Mp),
          Uh(arena, snapshots, round_up(N, 2 * lanes<T>)),
          spare_row(arena, 1, Mp),
          white_(arena, M, round_up(snapshots, lanes<T>)),
          filters_(arena, std::max(M, snapshots), M),
          room_(arena, M) {}

    // The lower triangular W with Σ⁻¹ = WᴴW.
    Matrix<T, C> W() const { return sigma.from(0, Mp); }

    void covariance(const PackedDictionary<T, C>& H, const T* gamma) {
        H.covariance(sigma, gamma, room_);
    }

    // Adds `shift` to the diagonal first. False if there is no factor.
    bool factorize(T shift) {
        for (Index i = 0; i < M; ++i) sigma.from(i, i).re[0] += shift;
        return factor(sigma, M);
    }

    T log_det() const {
        T total = 0;
        for (Index i = 0; i < M; ++i) total -= 2 * std::log(W().from(i, i).re[0]);
        return total;
    }

    T inverse_trace() const { return energy(W(), M, M); }

    // Computes WY, and gives tr YᴴΣ⁻¹Y.
    T whiten(Matrix<T, C> Y, Index cols) {
        for (Index i = 0; i < M; ++i) {
            mix<Mix::plain>(white_.from(i), cols, along(W().from(i)), Y, i + 1);
        }
        return energy(white_, M, cols);
    }

    // V, the energy of each row of U, and Uᴴ if `out` has room. Two triangular products keep the
    // rounding error of Σ⁻¹Y out of the signal's subspace.
    void solve(const PackedDictionary<T, C>& H, Matrix<T, C> Y, Index cols, T* u_energy,
               Matrix<T, C> out) {
        whiten(Y, cols);
        for (Index l = 0; l < cols; ++l) {
            mix<Mix::conjugate>(Vh.from(l), M, white_.from(0, l), W(), M);
            filters_.set(l, Vh.from(l), M);
        }
        H.filter(filters_, cols, false, u_energy, out);
    }

    // q as a sum of squares, which is accurate enough for 1 − γq.
    void quadratic_forms(const PackedDictionary<T, C>& H, T* q) {
        for (Index i = 0; i < M; ++i) filters_.set(i, W().from(i), M);
        H.filter(filters_, M, true, q);
    }

private:
    Matrix<T, C> white_;
    Filters<T, C> filters_;
    CovarianceScratch<T> room_;
};

}  // namespace dolsbl
