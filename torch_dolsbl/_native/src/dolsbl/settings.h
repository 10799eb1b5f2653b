// What `_dolsbl/kernel.py` hands over. Without a schedule, each task's options are its tau
// and a0.
#pragma once

#include "engine/call.h"

namespace dolsbl {

struct DolSettings {
    const Index* edges;  // pairs of neighbouring rows; null for a chain
    Index edge_count;
    double axes, curvature;  // the curvature is NaN if it follows each row's degree
    double rho, b0;          // NaN for the default
    const double* schedule;  // a network's seven scalars for each iteration, or null
};

inline const DolSettings& dol_settings(const Call& call) {
    return *static_cast<const DolSettings*>(call.settings);
}

}  // namespace dolsbl
