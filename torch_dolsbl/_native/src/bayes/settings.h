// What `_bayes/kernel.py` hands over.
#pragma once

#include "engine/call.h"

namespace dolsbl {

struct BayesSettings {
    Index grid_rows;       // 1 for a chain
    Index room_for_draws;  // numbers, for each problem that is sampled
    Index nonnegative;     // for EP. The sampler has the means among its options
};

inline const BayesSettings& bayes_settings(const Call& call) {
    return *static_cast<const BayesSettings*>(call.settings);
}

}  // namespace dolsbl
