// The noise: a level that most sensors share, the error of H, and more for each sensor that is bad.
// It follows `_bayes/ep/noise.py`.
#pragma once

#include "bayes/snapshots.h"

namespace dolsbl {

template <class T>
struct Noise {
    const Index M;
    T level = 0;     // λ, which most sensors share
    T kappa = 0;     // the squared error of H
    T of_gains = 0;  // the share of κ that is in the sensors' gains
    T common = 0;    // λ and κ together, under the snapshots' weights
    T misfit = 1;    // the level that the last residual showed, over the one in use
    T* shape;        // a good sensor's variance over `common`
    T* wanted;       // each sensor's variance over its `shape`
    T* may_fail;     // 1 for the sensors that can be found bad
    T* stake;        // how much speaks for a second look if a sensor is bad

    // What a posterior says of each sensor.
    T* lam;           // that Σ was built with
    T* residual;      // λₘ²|vₘ|²
    T* top_residual;  // the same in the strongest direction of the snapshots alone
    T* share;         // λₘ(Σ⁻¹)ₘₘ

    Noise(Arena& arena, Index count)
        : M(count),
          shape(each(arena)),
          wanted(each(arena)),
          may_fail(each(arena)),
          stake(each(arena)),
          lam(each(arena)),
          residual(each(arena)),
          top_residual(each(arena)),
          share(each(arena)),
          power_(each(arena)) {}

    // The pooled posterior gives all good sensors one variance, and so knows no gains.
    void start(T first, bool pooled) {
        level = first, kappa = 0, of_gains = T(pooled ? 0 : 0.5);
        std::fill_n(wanted, M, T(1)), std::fill_n(power_, M, T(1));
    }

    // The next λ and κ, and in `wanted` each sensor's variance over a good one's. `known` is NaN if
    // λ is to be found.
    template <bool C>
    void learn(const Snapshots<T, C>& snapshots, T known, T scale, T rate) {
        // A λ that the dtype does not resolve has been raised.
        T before = common;
        for (Index m = 0; m < M; ++m) {
            if (lam[m] > wanted[m] * shape[m]) before = at_least(before, lam[m] / shape[m]);
        }
        T free = 0, seen = 0, top = 0, sums[2][2] = {{T(1e-12), T(1e-12)}, {T(1e-12), T(1e-12)}};
        for (Index m = 0; m < M; ++m) {
            const T good = before * shape[m] / lam[m], trust = good * good;
            const T own[] = {trust * share[m], trust * residual[m] / lam[m]};
            free += own[0], seen += own[1], top += trust * top_residual[m] / lam[m];
            for (int i = 0; i < 2; ++i)
                sums[0][i] += own[i] / shape[m], sums[1][i] += own[i] * power_[m] / shape[m];
        }
        const T count = snapshots.numbers, reserve = T(NOISE_RESERVE) / count;
        const T shown = before * (seen / free * (free + 2 * reserve) / (free + reserve) + T(1e-6));
        misfit = scale * shown / before;
        if (kappa > 0 && of_gains > 0)
            learn_gains(sums[1][1] / sums[1][0], sums[0][1] / sums[0][0], rate);
        split(snapshots, before * std::pow(misfit, rate / 2), top / (seen + T(1e-30)), known);
        const T usual = std::isnan(known) || kappa > 0 ? shown : before;
        for (Index m = 0; m < M; m += lanes<T>) {
            const Vec<T> own = load(shape + m), good = usual * own;
            const Vec<T> ratio = log(each_level(m, good, scale, count) / good);
            const Vec<T> next =
                lerp(log(load(lam + m) / (before * own)), ratio * load(may_fail + m), rate / 2);
            store(wanted + m, M > 1 ? exp(next) : splat(T(1)));
        }
    }

    // Brings `wanted` under the snapshots' weights, and keeps the λ of the next Σ above `least`.
    template <bool C>
    void ask(const Snapshots<T, C>& snapshots, T least) {
        common = level * snapshots.noise + kappa;
        if (kappa * of_gains > 0) snapshots.sensor_powers(power_);
        for (Index m = 0; m < M; ++m) {
            shape[m] = 1 + kappa * of_gains / common * (power_[m] - 1);
            lam[m] = at_least((wanted[m] *= common) * shape[m], least);
        }
    }

    // The white noise that λ and κ amount to, where unit noise has the weighted energy `unit`.
    T as_white(T unit) const { return level + kappa / unit; }

private:
    T* power_;  // of Y at each sensor, under the snapshots' weights

    T* each(Arena& arena) const { return arena.array<T>(round_up(M, lanes<T>)); }

    // From the residuals of the sensors where Y is strong, and of all.
    void learn_gains(T of_strong, T of_all, T rate) {
        const T odds = std::pow(clamp(of_strong / of_all, T(0.01), T(100)), T(GAINS_PACE) * rate);
        of_gains = clamp(of_gains * odds / (of_gains * odds + 1 - of_gains), 1 - T(MOST_OF_GAINS),
                         T(MOST_OF_GAINS));
    }

    // λ and κ from their `total` under the weights. `in_top` is the strongest direction's residual
    // over the weighted one.
    template <bool C>
    void split(const Snapshots<T, C>& snapshots, T total, T in_top, T known) {
        constexpr T h = T(EDGE_HEADROOM), eps = Limits<T>::epsilon();
        const T white = total / snapshots.noise, floor = snapshots.floor;
        const T base = std::isnan(known) ? floor : known;
        level = at_most(white, base * (1 + (h - 1) * at_most(h * base / white, T(1))));
        if (std::isnan(known) || h * floor < known)
            level = at_least(level, white * (1 - h * in_top / snapshots.strongest()));
        if (snapshots.directions == 1) level = white;
        kappa = at_most((white - level) * snapshots.noise, T(LARGEST_KAPPA));
        level = at_least(std::isnan(known) ? level : known, eps * eps);
        if (snapshots.directions > 1 && snapshots.floor > T(MISFIT) * known &&
            (h * white > snapshots.floor || kappa > T(USUAL_KAPPA))) {
            misfit = at_least(misfit, white / level);
        }
    }

    // The variances of a vector of sensors, from how far the others' prediction of each misses.
    Vec<T> each_level(Index m, Vec<T> good, T scale, T count) const {
        const Vec<T> own = load(share + m), one = splat(T(1));
        const Vec<T> usual = good + scale * load(lam + m) * at_least(1 / own - 1, Vec<T>{});
        const Vec<T> ratio = at_least(load(residual + m) / (own * own * usual), one);
        const Vec<T> p = 1 / (1 + exp(count / 2 * (ratio - 1 - log(ratio)) + T(BAD_LOG_ODDS)));
        return good + usual * ((1 - p) * (ratio - 1) / (1 + p * (ratio - 1)));
    }
};

}  // namespace dolsbl
