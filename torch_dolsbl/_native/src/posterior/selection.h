// The T of a Kronecker product that is measured in part. It follows `_posterior/selection.py`.
#pragma once

#include "posterior/spectral.h"

namespace dolsbl {

// Between turned rows and the sensors that are kept. Without an index, all are.
template <class T, bool C>
class Selection {
public:
    const Index* index;
    const Index kept;

    Selection(Arena& arena, const SpectralDictionary<T, C>& H, const GivenSelection& given,
              Index sensors, Index snapshots)
        : index(given.index),
          kept(sensors),
          H_(H),
          L(snapshots),
          covariates_(given.covariates),
          all_(arena, index ? L : 0, padded<T>(H.M)),
          along_(arena, index ? L : 0, padded<T>(covariates_)) {
        T* first = const_cast<T*>(static_cast<const T*>(given.planes));
        Vh_ = {first, C ? first + 2 * covariates_ * given.stride : nullptr, given.stride};
    }

    // The place among all sensors of one that is kept.
    Index place(Index m) const { return index ? index[m] : m; }

    void forward(Matrix<T, C> out, Matrix<T, C> turned) const {
        H_.adjoint(Part::sensors, index ? all_ : out, turned, L);
        if (!index) return;
        if (covariates_) reflect(Vh_.from(covariates_), Vh_);
        for (Index l = 0; l < L; ++l) {
            for (Index m = 0; m < kept; ++m) out.set(l, m, all_.at(l, index[m]));
        }
    }

    // Adds the product with Tᴴ to `turned`.
    void add_adjoint(Matrix<T, C> turned, Matrix<T, C> a) const {
        clear(all_, L);
        for (Index l = 0; l < L; ++l) {
            for (Index m = 0; m < kept; ++m) all_.set(l, index[m], a.at(l, m));
        }
        if (covariates_) reflect(Vh_, Vh_.from(covariates_));
        H_.forward(Part::sensors, turned, View<T, C>::of(all_), L, Into::add);
    }

    // λ̃, for these roots of the own variances.
    T noise(T lam, T gamma0, const T* root, Index count) const {
        const T M = T(H_.M), f = 1 - T(kept) / M;
        T noise = lam + gamma0 * std::accumulate(H_.values, H_.values + H_.turned, T(0)) / M;
        for (Index step = 0; step < CAVITY_STEPS; ++step) {
            Vec<T> weights = {};
            H_.each_vector([&](Index at, Index left) {
                weights += head(1 / (noise + gamma0 * load(H_.values + at)), left);
            });
            const T weight = sum(weights) / M;
            T left = 1;
            for (Index k = 0; k < count; ++k) {
                const T own = root[k] * root[k] * weight;
                left -= own / (1 + own) / M;
            }
            const T tau = at_least(1 / (weight * at_least(left, f + T(LEAST_IDLE))) - noise, T(0));
            noise = (lam + f * tau) / (1 - f);
        }
        return noise;
    }

private:
    const SpectralDictionary<T, C>& H_;
    const Index L, covariates_;
    Matrix<T, C> all_, along_;
    Matrix<T, C> Vh_;  // above W

    void reflect(Matrix<T, C> first, Matrix<T, C> second) const {
        correlate(along_, all_, first, L, covariates_, H_.M);
        multiply(all_, View<T, C>::of(along_), second, L, H_.M, covariates_, Into::subtract);
    }
};

}  // namespace dolsbl
