// What keeps DoLSBL's noise estimate from collapsing, and how it tells that it has failed.
// It follows `_dolsbl/guards.py`.
#pragma once

#include <functional>
#include <numeric>

#include "dolsbl/schedule.h"
#include "posterior/first_noise.h"

namespace dolsbl {

constexpr Status collapsed{3}, dense_support{4};  // `Failure` of the Python file

// The factor that makes b₀ in iteration k of the ramp as if λ had started at its usual value.
template <class T>
T patience(T first_noise, Index k) {
    const T elapsed = T(k) / RAMP;
    return std::pow(at_least(T(USUAL_NOISE) / first_noise, T(1)), 1 - std::pow(elapsed, T(4)));
}

// More TV for real data whose noise is strong and unknown.
template <class T>
void make_wary(Setting<T>& setting, T lam, T axes) {
    const T most = at_least(T(WARY_TAU) / axes / at_least(setting.tau, T(1e-12)), T(1));
    const T factor = at_most(1 + T(WARY_FACTOR - 1) * at_most(lam / T(WARY_FROM), T(1)), most);
    setting.tau *= factor, setting.rho *= factor;
}

// Whether the variance that all rows have in common has taken the place of the noise.
template <class T>
bool starved(const Call& call, const Posterior<T>& p) {
    if (call.sensors() >= call.N || !(p.noise_share < T(STARVED_SHARE) * T(call.sensors())))
        return false;
    return *std::min_element(p.gamma, p.gamma + call.N) * T(call.N) / T(call.sensors()) >
           T(STARVED_FACTOR) * p.lam;
}

// The failures that show in a result with that many active rows.
template <class T>
Status judged(const Call& call, const Posterior<T>& p, Index active, T* scratch) {
    const Index M = call.sensors(), N = call.N;
    if (M <= 1 || M >= N) return Status::none;
    if (p.noise_share < T(LEAST_NOISE_SHARE) && !call.noise_var.given()) return collapsed;
    const double slack = N >= 2 * M ? DENSE_SLACK / double(call.L) / double(call.L) : 0;
    if (double(active) < double(M) * (1 - slack)) return Status::none;

    for (Index n = 0; n < N; ++n) scratch[n] = p.gamma[n] * p.u_energy[n] * p.gamma[n];
    const T total = std::accumulate(scratch, scratch + N, T(0));
    if (std::isnan(total)) return Status::none;
    T* strongest = scratch + (M + 1) / 2;
    std::nth_element(scratch, strongest, scratch + N, std::greater<T>());
    const bool spread = std::accumulate(scratch, strongest, T(0)) < T(1 - DENSE_TAIL) * total;
    return spread ? dense_support : Status::none;
}

}  // namespace dolsbl
