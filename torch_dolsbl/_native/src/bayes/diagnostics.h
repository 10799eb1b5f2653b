// Whether EP's answer needs a second look. It follows `_bayes/ep/diagnostics.py`.
#pragma once

#include "bayes/settings.h"

namespace dolsbl {

template <class T>
struct Diagnostics {
    T noise_dimensions, noise_numbers, error, inflation, rounding, misfit, at_stake;

    // Whether any test of the Python file, of `review/model.py` or of `verdict.py` may hold.
    bool doubtful(const Call& call, bool weak_direction, T mean_over_usual) const {
        const T M = T(call.M);
        const bool at_floor = rounding > T(AT_FLOOR), crowded = noise_dimensions < T(CROWDED) * M;
        const bool few = noise_numbers < T(FEW_NUMBERS) && error > T(POOR_ERROR);
        const bool open = few || noise_numbers < T(HANDFUL);
        const bool some = noise_numbers < T(SOME_NUMBERS) &&
                          (crowded || (call.L > 1 && noise_dimensions < M / 2));
        const bool off = misfit > T(MISFIT) || (misfit * T(MISFIT) < 1 && !at_floor);
        const bool noise = call.noise_var.given() ? crowded || off : !at_floor && (open || some);
        return noise || noise_dimensions < T(NO_NOISE_LEFT) * M || error > 1 || at_stake >= 1 ||
               inflation > T(INFLATED) || (at_floor && weak_direction && sizeof(T) == 4) ||
               mean_over_usual > T(MEAN_STANDS_OUT);
    }
};

}  // namespace dolsbl
