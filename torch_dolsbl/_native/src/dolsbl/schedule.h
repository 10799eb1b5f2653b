// How the fast step's scalars reach their final values. It follows `_dolsbl/schedule.py`.
#pragma once

#include "dolsbl/settings.h"

namespace dolsbl {

template <class T>
struct Setting {
    static constexpr T negligible = T(1e-12);

    T tau, rho, a, b_factor, step, noise_step, noise_a;

    // Of iteration k, counted from 0.
    Setting(const Call& call, Index task, Index k) {
        if (const double* learned = dol_settings(call).schedule) {
            learned += 7 * k;
            for (T* own : {&tau, &rho, &a, &b_factor, &step, &noise_step, &noise_a})
                *own = T(*learned++);
            return;
        }
        const T elapsed = T(std::min(k + 1, SCHEDULE_LENGTH)) / RAMP;
        const T t = std::min(elapsed, T(1)), late = std::max(elapsed, T(1));
        const T early = 1 - t * t * t * t, full_tau = call.option<T>(task, 0);
        const T penalty = std::isnan(dol_settings(call).rho)
                              ? T(RHO_PER_TAU) * full_tau * late * late
                              : T(dol_settings(call).rho);
        noise_a = at_least(call.option<T>(task, 1) + 1, negligible);
        tau = full_tau * t;
        rho = at_least(penalty, negligible) * t;
        a = noise_a * std::pow(t, T(HYPERPRIOR_DELAY));
        b_factor = std::pow(T(FIRST_B_FACTOR), 1 - t);
        step = 1 + T(EXTRA_STEP) * early;
        noise_step = std::pow(T(FIRST_NOISE_STEP), early);
    }
};

}  // namespace dolsbl
