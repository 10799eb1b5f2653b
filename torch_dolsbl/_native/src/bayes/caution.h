// A slow start on a Kronecker product. It follows `_bayes/ep/caution.py`.
#pragma once

#include "bayes/noise.h"
#include "bayes/sites.h"

namespace dolsbl {

// Gives the idle rows more variance if too many stand out.
template <class T, bool C>
NOINLINE void widen(Index k, Sites<T, C>& sites, Cavity<T, C>& cavity, T numbers,
                    const DictionaryBase<T>& H) {
    const Index N = cavity.N;
    T* scratch = H.ranks;
    const T *gamma = sites.posterior.gamma, shared = *std::min_element(gamma, gamma + N);
    Index own = 0;
    for (Index n = 0; n < N; ++n) {
        own += gamma[n] > shared;
        scratch[n] = gamma[n] > shared ? 0 : cavity.energy[n] / cavity.v[n];
    }
    const Index rank = std::min(std::max(own / 2, WAKING), N / 4);
    const T t = std::log(T(N) / T(rank + 1)) / numbers;
    const T weight = T(CAUTION * std::pow(CAUTION_DECAY, k)) / (1 + 2 * std::sqrt(t) + 2 * t);
    const T tail = left_out(scratch, H.energy, N, rank, 1 / weight, scratch);
    if (!(tail > 1 / weight)) return;

    Vec<T> excess = {};
    for (Index n = 0; n < N; n += lanes<T>) {
        const Vec<T> old = load(cavity.v + n), site = load(gamma + n) * cavity.scale;
        const Vec<T> v = load(gamma + n) > shared ? old : old * (tail * weight);
        const Vec<T> kept = head((site + old) / (site + v), N - n);
        store(cavity.v + n, v);
        for (Index l = 0; l < cavity.L; ++l) sites.U.put(l, n, sites.U.get(l, n) * kept);
        excess = at_least(head(load(cavity.energy + n) - v, N - n), excess);
    }
    cavity.typical *= tail * weight, cavity.strongest = largest(excess);
}

// A share of the error with which the others predict a sensor, under the snapshots' weights.
template <class T>
T cautious_noise(Index k, const Noise<T>& noise, T scale) {
    T precision = 0;
    for (Index m = 0; m < noise.M; ++m) precision += noise.share[m] / noise.lam[m];
    return scale * T(noise.M) / precision * T(CAUTIOUS_FLOOR * std::pow(CAUTIOUS_FLOOR_DECAY, k));
}

}  // namespace dolsbl
