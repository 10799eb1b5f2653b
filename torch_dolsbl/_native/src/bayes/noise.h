// The noise: one level that most sensors share, and a higher one for each sensor that is bad.
// It follows `_bayes/ep/noise.py`.
#pragma once

#include "bayes/snapshots.h"

namespace dolsbl {

template <class T>
struct Noise {
    const Index M;
    T level = 0;   // what most sensors share
    T misfit = 1;  // the level that the last residual showed, over the one in use
    T* wanted;     // each sensor's variance, under the snapshots' weights
    T* may_fail;   // 1 for the sensors that can be found bad
    T* stake;      // how much speaks for a second look if a sensor is bad

    // What a posterior says of each sensor.
    T* lam;       // that Σ was built with
    T* residual;  // λₘ²|vₘ|²
    T* share;     // λₘ(Σ⁻¹)ₘₘ

    Noise(Arena& arena, Index count)
        : M(count),
          wanted(arena.array<T>(round_up(M, lanes<T>))),
          may_fail(arena.array<T>(round_up(M, lanes<T>))),
          stake(arena.array<T>(M)),
          lam(arena.array<T>(round_up(M, lanes<T>))),
          residual(arena.array<T>(round_up(M, lanes<T>))),
          share(arena.array<T>(round_up(M, lanes<T>))) {}

    // The next common level, and in `wanted` each sensor's variance over it. `known` is NaN if the
    // level is to be found.
    template <bool C>
    void learn(const Snapshots<T, C>& snapshots, T known, T scale, T rate) {
        // A λ that the dtype does not resolve has been raised.
        T before = level * snapshots.noise;
        for (Index m = 0; m < M; ++m) {
            if (lam[m] > wanted[m]) before = at_least(before, lam[m]);
        }
        const T count = snapshots.numbers, shown = common_level(before, count) + T(1e-6) * before;
        const T common = std::isnan(known) ? shown : before;
        misfit = scale * shown / before;
        level =
            at_most(before * std::pow(misfit, rate / 2) / snapshots.noise, snapshots.most_noise());
        level = at_least(std::isnan(known) ? level : known,
                         Limits<T>::epsilon() * Limits<T>::epsilon());
        for (Index m = 0; m < M; m += lanes<T>) {
            const Vec<T> each = log(each_level(m, common, scale, count) / common);
            const Vec<T> excess =
                lerp(log(load(lam + m) / before), each * load(may_fail + m), rate / 2);
            store(wanted + m, M > 1 ? exp(excess) : splat(T(1)));
        }
    }

    // Brings `wanted` under the snapshots' weights, and keeps the λ of the next Σ above `least`.
    void ask(T white, T least) {
        for (Index m = 0; m < M; ++m) lam[m] = at_least(wanted[m] *= level * white, least);
    }

    // MacKay's update, in which noisy sensors count little. `count` is how many real numbers stand
    // behind a sensor's residual.
    T common_level(T common, T count) const {
        T free = 0, seen = 0;
        for (Index m = 0; m < M; ++m) {
            const T trust = (common / lam[m]) * (common / lam[m]);
            free += trust * share[m], seen += trust * residual[m] / lam[m];
        }
        const T reserve = T(NOISE_RESERVE) / count;
        return common * (seen / free) * (free + 2 * reserve) / (free + reserve);
    }

    // The variances of a vector of sensors, from how far the others' prediction of each misses.
    Vec<T> each_level(Index m, T common, T scale, T count) const {
        const Vec<T> own = load(share + m), one = splat(T(1));
        const Vec<T> usual = common + scale * load(lam + m) * at_least(1 / own - 1, Vec<T>{});
        const Vec<T> ratio = at_least(load(residual + m) / (own * own * usual), one);
        const Vec<T> good = 1 / (1 + exp(count / 2 * (ratio - 1 - log(ratio)) + T(BAD_LOG_ODDS)));
        return common + usual * ((1 - good) * (ratio - 1) / (1 + good * (ratio - 1)));
    }
};

}  // namespace dolsbl
