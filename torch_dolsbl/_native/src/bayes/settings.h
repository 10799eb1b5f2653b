// What `_bayes/kernel.py` hands over.
#pragma once

#include "engine/call.h"

namespace dolsbl {

struct BayesSettings {
    Index grid_rows;       // 1 for a chain
    Index room_for_draws;  // numbers, for each problem that is sampled
    // `Options` of `_bayes/ep/options.py`, for EP. The sampler has each task's in `Call::options`.
    Index nonnegative, bad_sensors, bold;
    // Whether a task's options hold λ and γ of an earlier run, and then each row's prior log odds.
    Index resumes, has_odds;
    double first_noise;
};

constexpr Status unmixed{3};  // `Failure` of `_bayes/advice.py`

inline const BayesSettings& bayes_settings(const Call& call) {
    return *static_cast<const BayesSettings*>(call.settings);
}

}  // namespace dolsbl
