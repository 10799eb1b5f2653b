// Snapshots that are alike: Y's principal directions, and the weight of each in every energy.
// It follows `_bayes/ep/snapshots.py`.
#pragma once

#include <numeric>

#include "bayes/settings.h"
#include "engine/problem.h"

namespace dolsbl {

template <class T, bool C>
class Snapshots {
public:
    static constexpr T parts = C ? 2 : 1;

    const Index directions;
    Matrix<T, C> Yt;    // a row for each direction, in no order
    T* weight;          // of each direction, such that Y has unit energy
    T* mean;            // of a non-negative X's amplitudes, in each direction
    T numbers = parts;  // the effective number of snapshots, twice if they are complex
    T noise = 1;        // the weighted energy of white noise of unit variance
    Index top = 0;      // the strongest direction
    T floor = 0;        // the λ that the weakest directions show
    T error = 1;        // from the weighted variance of a row to the mean variance of its entries

    Snapshots(Arena& arena, const Call& call)
        : directions(Problem<T, C>::snapshots_held(call)),
          Yt(arena, directions, padded<T>(call.M)),
          weight(arena.array<T>(directions)),
          mean(arena.array<T>(directions)),
          M(T(call.M)),
          L(T(call.L)),
          call_(call),
          energy_(arena.array<T>(directions)),
          gain_(arena.array<T>(directions)),
          filled_(arena.array<T>(directions)) {}

    NOINLINE void find(Matrix<T, C> Y) {
        clear(Yt, directions);
        for (Index l = 0; l < directions; ++l) {
            for (Index m = 0; m < call_.M; ++m) Yt.set(l, m, Y.at(m, l));
        }
        orthogonalize(Yt, directions, call_.M, energy_);
        rounding_ = 4 * eps * eps * std::accumulate(energy_, energy_ + directions, T(0));
        std::fill_n(mean, directions, T(0));
        T total = 0;
        strongest_ = eps;
        top = std::max_element(energy_, energy_ + directions) - energy_;
        for (Index l = 0; l < directions; ++l) {
            strongest_ = std::max(strongest_, power(l)), total += power(l);
        }
        spread_ = -1 / L;
        for (Index l = 0; l < directions; ++l) {
            spread_ += (power(l) / total) * (power(l) / total);
            // Repeated snapshots leave directions that are empty but for rounding.
            filled_[l] = power(l) >= 10 * eps * strongest_ ? power(l) : strongest_;
        }
        // With its default order, LLVM's sort would need the C++ library.
        std::sort(filled_, filled_ + directions, [](T a, T b) { return a < b; });
        find_floor();
    }

    // Takes `cols` of the caller's snapshots into `mean`: see `_bayes/ep/amplitudes.py`.
    NOINLINE void add_to_mean(Matrix<T, C> Y, Index cols) const {
        for (Index l = 0; l < directions; ++l) {
            T along = 0;
            for (Index m = 0; m < call_.M; ++m) along += row_sum(Y, m, cols).re * Yt.at(l, m).re;
            if (!empty(l)) mean[l] += T(POSITIVE) * along / energy_[l] * std::sqrt(power(l) / L);
        }
    }

    // Y's power at each sensor, under the weights.
    void sensor_powers(T* out) const {
        for (Index m = 0; m < call_.M; m += lanes<T>) {
            Vec<T> total = {};
            for (Index l = 0; l < directions; ++l) total += weight[l] * abs2(Yt.get(l, m));
            store(out + m, total);
        }
    }

    // The power of the strongest direction.
    T strongest() const { return strongest_; }

    // The share of the amplitudes' power that the mean leaves.
    T left() const {
        T share = 1;
        for (Index l = 0; l < directions; ++l) share -= weight[l] * mean[l] * mean[l];
        return share;
    }

    // The energy of Y's sums over the sensors, over its own.
    T mean_share() const {
        T along = 0;
        for (Index l = 0; l < directions; ++l) along += abs2(row_sum(Yt, l, call_.M));
        return along / std::accumulate(energy_, energy_ + directions, T(0));
    }

    // Where λ starts: below `usual`, and for alike snapshots near their weak directions.
    T first_level(T usual) const {
        const T held = T(directions), fill = std::min(T(1), M / T(call_.N));
        const T weak =
            filled_[directions > 4 ? directions / 4 : 0] * (std::min(T(1), held / BULK) * held / L);
        const T beyond = std::max(T(0), T(call_.N) / M - T(WIDE));
        const T wide = std::min(1 + T(PER_WIDTH) * beyond, T(WIDEST_START));
        const T factor = std::max(T(USUAL_NOISE) * wide, std::pow(fill, T(4)));
        const T low = at_most(usual * at_least(usual, factor), T(1));
        return std::exp(lerp(std::log(low), std::log(at_most(usual, weak)), alike(M)));
    }

    // For noise `lam`, with the share `unresolved` of the signal acting as more noise.
    NOINLINE void weigh(T lam, T unresolved, T sources) {
        if (L == 1) return void(weight[0] = gain_[0] = 1);
        const T belief = std::max(alike(sources), clear_), edge = this->edge(lam);
        const T missing = (1 - belief) * (1 - T(directions) / L);
        const auto signal = [&](T p) {
            return at_least(p - edge, T(0)) + T(1e-6) * edge * (p / strongest_);
        };
        const auto gain = [&](T p) { return signal(p) / (signal(p) + T(FAINT) * edge); };
        const auto errors = [&](T p) { return edge + unresolved * signal(p); };
        const T least = errors(*std::min_element(energy_, energy_ + directions) / M + eps);
        T seen = 0, gains = 0, squares = 0;
        for (Index l = 0; l < directions; ++l) {
            gain_[l] = gain(power(l)) / gain(strongest_);
            weight[l] = gain_[l] * (least / errors(power(l)));
            seen += weight[l] * power(l), gains += gain_[l], squares += gain_[l] * gain_[l];
        }
        numbers = parts / (belief * squares / (gains * gains) + (1 - belief) / L);
        T plain = missing * edge, weighted = plain;
        noise = missing;
        for (Index l = 0; l < directions; ++l) {
            noise += weight[l] = belief * weight[l] / seen + (1 - belief) / L;
            gain_[l] = 1 - belief * (1 - gain_[l]);
            plain += gain_[l] * errors(power(l)) / L, weighted += weight[l] * errors(power(l));
        }
        error = plain / weighted, dropped_ = belief * (1 - gains / L);
    }

    // What a row's |x|² in direction l adds to its variance, as noise has turned that direction.
    T turning(Index l, T lam) const {
        return gain_[l] * gain_[l] * lam / (M * power(l)) * dropped_;
    }

    // The share of the M dimensions that the rows take.
    T fitted(const Posterior<T>& found) const {
        return at_least(1 - found.noise_share / M, T(LEAST_FITTED));
    }

    // Nearly parallel columns spread the snapshots' powers as fewer rows would.
    void learn(T level, T kappa, const Posterior<T>& found, T unresolved, bool coherent) {
        weigh(level, unresolved / M + kappa, M * fitted(found) / T(coherent ? 2 : 1));
    }

    // For `cols` of the caller's snapshots, how much of each direction's estimate they take.
    NOINLINE void turn_back(Matrix<T, C> weights, Matrix<T, C> Y, Index cols) const {
        for (Index l = 0; l < directions; ++l) {
            mix<Mix::conjugate>(weights.from(l), cols, along(Yt.from(l)), Y, call_.M);
            scale_row(weights.from(l), cols, empty(l) ? 0 : gain_[l] / energy_[l]);
        }
    }

private:
    static constexpr T eps = Limits<T>::epsilon();

    const T M, L;
    const Call& call_;
    T* energy_;
    T* gain_;    // the share of each direction that is signal, over the strongest direction's
    T* filled_;  // the powers in order
    T strongest_ = 0, spread_ = 0, dropped_ = 0, rounding_ = 0, clear_ = 0;

    // A direction that is rounding alone is not orthogonal to the others.
    bool empty(Index l) const { return energy_[l] <= std::max(rounding_, Limits<T>::min()); }

    // Sets `floor` and `clear_`, with the fewest directions that must hold signal.
    void find_floor() {
        T total = 0, rank = 0;
        for (Index l = 0; l < directions; ++l) {
            const T signals = T(directions - 1 - l), rows = M - signals, cols = L - signals;
            const T lam = (total += filled_[l]) * M / (rows * cols);
            const T reach = std::sqrt(rows) + std::sqrt(cols);
            if (filled_[l] * M < T(ABOVE_EDGE) * lam * reach * reach) floor = lam, rank = signals;
        }
        const T height = strongest_ / (T(CLEAR_OF_NOISE) * edge(floor));
        const bool few = 2 * rank <= T(directions) && !bayes_settings(call_).nonnegative;
        clear_ = few ? 1 - 1 / (1 + height * height) : 0;
    }

    // The most power that noise alone gives a direction.
    T edge(T lam) const { return lam * (1 + std::sqrt(L / M)) * (1 + std::sqrt(L / M)); }

    // Of a direction, at one sensor.
    T power(Index l) const { return energy_[l] / M + eps; }

    // From 0 to 1, as the powers spread less or more than so many independent rows make them.
    T alike(T sources) const {
        return 1 - 1 / (1 + std::pow(spread_ / (T(CHANCE_SPREAD) * (1 / M + 1 / sources)), T(4)));
    }
};

}  // namespace dolsbl
