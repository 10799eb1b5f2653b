// Which rows keep their own γ, and the γ₀ that the others share. It follows
// `_posterior/pooling.py`.
#pragma once

#include "constants.h"
#include "linalg/dictionary.h"

namespace dolsbl {

// The larger of `bound` and the largest value that is not among the `count` largest.
template <class T>
T left_out(const T* values, const T* seen, Index N, Index count, T bound, T* scratch) {
    Index above = 0;
    for (Index n = 0; n < N; ++n) above += (scratch[above] = values[n] * seen[n]) > bound;
    if (above <= count) return bound;
    std::nth_element(scratch, scratch + (above - count - 1), scratch + above);
    return scratch[above - count - 1];
}

// Turns the shares in `rows` into γ. `v(n)` gives a vector of cavity variances.
template <class T, class Cavities>
void pool(T* rows, Cavities v, const DictionaryBase<T>& H, Index N, Index room) {
    const T* seen = H.energy;
    Vec<T> shares = {}, count = {};
    for (Index n = 0; n < N; n += lanes<T>) {
        shares += head(load(rows + n), N - n) * load(seen + n), count += load(seen + n);
    }
    T bound = lerp(sum(shares) / sum(count), T(1), T(OWN_ROW));
    count = Vec<T>{};
    for (Index n = 0; n < N; n += lanes<T>)
        count += load(rows + n) > bound ? load(seen + n) : Vec<T>{};
    if (sum(count) > T(room)) bound = left_out(rows, seen, N, room, bound, H.ranks);
    Vec<T> above = {}, below = {};
    for (Index n = 0; n < N; n += lanes<T>) {
        const Vec<T> share = head(load(rows + n), N - n), left = head((1 - share) / v(n), N - n);
        const auto own = share * load(seen + n) > bound;
        const Vec<T> idle = own ? Vec<T>{} : load(seen + n);
        above += share * idle, below += left * idle;
        store(rows + n, own ? share / left : Vec<T>{});
    }
    const Vec<T> common = splat(sum(above) / sum(below));
    for (Index n = 0; n < N; n += lanes<T>) {
        store(rows + n, head(load(rows + n) > common ? load(rows + n) : common, N - n));
    }
}

// The v that a random H with M rows would give.
template <class T>
T typical_cavity(const T* gamma, const T* seen, T lam, Index N, Index M) {
    Vec<T> total = {};
    for (Index n = 0; n < N; n += lanes<T>) total += load(gamma + n) * load(seen + n);
    T v = lam + sum(total) / T(M);
    for (Index step = 0; step < CAVITY_STEPS; ++step) {
        Vec<T> spread = {}, squares = {};
        for (Index n = 0; n < N; n += lanes<T>) {
            const Vec<T> own = load(gamma + n) * load(seen + n), share = own / (own + v);
            spread += share * (1 - share), squares += share * share;
        }
        v = (lam + v * sum(spread) / T(M)) / at_least(1 - sum(squares) / T(M), T(1e-3));
    }
    return v;
}

// Each sensor's λ if it is far above the least, and else the mean of the rest.
template <class T>
void pool_sensors(T* out, const T* lam, Index M) {
    const T bound = T(OWN_SENSOR) * *std::min_element(lam, lam + M);
    T total = 0, count = 0;
    for (Index m = 0; m < M; ++m) {
        if (lam[m] <= bound) total += lam[m], ++count;
    }
    for (Index m = 0; m < M; ++m) out[m] = lam[m] <= bound ? total / count : lam[m];
}

}  // namespace dolsbl
