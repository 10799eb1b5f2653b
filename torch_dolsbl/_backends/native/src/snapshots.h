// Snapshots that are alike: Y's principal directions, and the weight of each in every energy.
// It follows `_math/snapshots.py`.
#pragma once

#include <numeric>

#include "problem.h"

namespace dolsbl {

template <class T, bool C>
class Snapshots {
public:
    const Index directions;
    Matrix<T, C> Yt;  // a row for each direction, in no order
    T* power;         // of each direction, for one sensor
    T* weight;        // of each direction, such that Y has unit energy
    T* gain;          // the share of its estimate that is signal, over the strongest's
    T count = 1;      // how many independent snapshots they are worth
    T noise = 1;      // the energy of white noise of unit variance

    Snapshots(Arena& arena, const Call& call)
        : directions(Problem<T, C>::snapshots_held(call)),
          Yt(arena, directions, padded<T>(call.M)),
          power(arena.array<T>(directions)),
          weight(arena.array<T>(directions)),
          gain(arena.array<T>(directions)),
          M(T(call.M)),
          L(T(call.L)),
          sensors_(call.M),
          filled_(arena.array<T>(directions)) {}

    NOINLINE void find(Matrix<T, C> Y) {
        clear(Yt, directions);
        for (Index l = 0; l < directions; ++l) {
            for (Index m = 0; m < sensors_; ++m) Yt.set(l, m, Y.at(m, l));
        }
        orthogonalize(Yt, directions, sensors_, power);
        T strongest = 0, total = 0, squares = 0;
        for (Index l = 0; l < directions; ++l) {
            power[l] = power[l] / M + eps * eps;
            strongest = std::max(strongest, power[l]), total += power[l],
            squares += power[l] * power[l];
        }
        // Repeated snapshots leave directions that are empty but for rounding.
        for (Index l = 0; l < directions; ++l) {
            filled_[l] = power[l] >= 10 * eps * strongest ? power[l] : strongest;
        }
        std::sort(filled_, filled_ + directions);
        const T spread = L * squares / (total * total) - 1;
        alike_ = 1 - 1 / (1 + std::pow(spread * (M / (3 * L)), T(4)));
    }

    // Where λ starts: well below `usual`, unless weak directions say more.
    T first_level(T usual) const {
        const T bulk = std::min(T(1), T(directions) / 16);
        const T middle = filled_[directions > 4 ? directions / 4 : 0];
        const T weak = at_most(usual, middle * (bulk * bulk * T(directions) / L));
        return std::exp(lerp(std::log(usual * at_least(usual, T(0.1))), std::log(weak), alike_));
    }

    // The highest λ that the weakest direction allows.
    T most_noise() const {
        const T room = 1 - std::sqrt(L / M);
        return T(1.5) * filled_[0] / std::max(room * room, T(1e-3));
    }

    // For noise `lam`, with the share `unresolved` of the signal acting as more noise.
    NOINLINE void weigh(T lam, T unresolved) {
        if (L == 1) return void(weight[0] = gain[0] = 1);
        lam *= (1 + std::sqrt(L / M)) * (1 + std::sqrt(L / M));
        T best = 0, seen = 0, gains = 0, squares = 0;
        for (Index l = 0; l < directions; ++l) {
            const T signal = at_least(power[l] - lam, T(0)) + T(1e-6) * lam * power[l];
            gain[l] = signal / (signal + T(0.3) * lam), weight[l] = 1 / (lam + unresolved * signal);
            best = std::max(best, gain[l]);
        }
        for (Index l = 0; l < directions; ++l) {
            gain[l] = gain[l] / (best + T(1e-30)) + T(1e-12), weight[l] *= gain[l];
            seen += weight[l] * (power[l] + T(1e-12)), gains += gain[l],
                squares += gain[l] * gain[l];
        }
        count = 1 / (alike_ * squares / (gains * gains) + (1 - alike_) / L);
        noise = (1 - alike_) * (1 - T(directions) / L);
        for (Index l = 0; l < directions; ++l) {
            noise += weight[l] = alike_ * weight[l] / seen + (1 - alike_) / L;
            gain[l] = 1 - alike_ * (1 - gain[l]);
        }
    }

    // The mean gain of all L snapshots. Those beyond the directions count as the weakest.
    T mean_gain() const {
        const T weakest = gain[std::min_element(power, power + directions) - power];
        return (std::accumulate(gain, gain + directions, T(0)) + (L - T(directions)) * weakest) / L;
    }

    // For `cols` of the caller's snapshots, how much of each direction's estimate they take.
    NOINLINE void turn_back(Matrix<T, C> parts, Matrix<T, C> Y, Index cols) const {
        for (Index l = 0; l < directions; ++l) {
            mix<Mix::conjugate>(parts.from(l), cols, along(Yt.from(l)), Y, sensors_);
            // A direction that is rounding alone is not orthogonal to the others.
            const bool empty = power[l] <= 4 * eps * eps * L;
            scale_row(parts.from(l), cols, empty ? 0 : gain[l] / (M * (power[l] - eps * eps)));
        }
    }

private:
    static constexpr T eps = Limits<T>::epsilon();

    const T M, L;
    const Index sensors_;
    T* filled_;    // the powers in order
    T alike_ = 0;  // from 0 to 1, as the powers differ by less or more than chance makes them
};

}  // namespace dolsbl
