// How far an iteration moves. It follows `_bayes/ep/damping.py`.
#pragma once

#include "bayes/answer.h"

namespace dolsbl {

// Longer while x keeps its direction, and shorter when it turns back.
template <class T>
T adapt(Index k, T step, const Movement<T>& moved, T error) {
    if (k < ADAPT_FROM) return step;
    const T both = moved.size * moved.last_size / (error * error);
    const T cosine = moved.turn / error / std::sqrt(both + T(1e-12));
    return clamp(step * std::exp(T(ADAPT_RATE) * cosine), T(SHORTEST_STEP), T(LONGEST_STEP));
}

template <class T>
T learning_rate(T step) {
    return at_most(step / T(USUAL_STEP), T(1));
}

}  // namespace dolsbl
