// What Python hands to the kernel. `abi.py` mirrors these structures field for field.
#pragma once

#include "constants.h"
#include "linalg/memory.h"

namespace dolsbl {

// A matrix for each problem. Steps count real numbers.
struct Matrices {
    const void* data;
    const Index* index;  // which matrix each problem has; if null, the one of its own number
    Index step, row_step, col_step;
    Index conjugate;

    template <class T>
    Strided<T> of(Index problem) const {
        const T* first = static_cast<const T*>(data) + (index ? index[problem] : problem) * step;
        return {first, row_step, col_step, T(conjugate ? -1 : 1)};
    }
};

// A number for each problem, or without `data` the same `value` for all. NaN means "not given".
struct Scalars {
    const void* data;
    Index step;
    double value;

    bool given() const { return data || !std::isnan(value); }

    template <class T>
    T of(Index i) const {
        return data ? static_cast<const T*>(data)[i * step] : T(value);
    }
};

// `Status` of `_engine/outcome.py`. A method numbers its own from 3.
enum class Status : Index { none, unsolved, broken };

struct GivenSpectral;

// How a call went, as bits.
enum Flags : int {
    running = 1,
    noteworthy = 2,  // some problem is late, has a status or is out of range
    singular = 4,    // some H may lack full rank, and the call was given up
};

struct Call {
    Index is_complex, is_double;
    Index problems, M, N, L;
    Index copies;  // tasks for each problem, which differ in their options
    Index workers, shares_H, use_table;

    Matrices y, H;
    const GivenSpectral* spectral;  // for the pooled posterior, which reads this and not H
    Scalars noise_var;
    Index each_column;  // whether each column of H goes to unit norm, or only their mean
    Index checks_rank;  // whether to give up on an H that may be singular

    // Problems that the engine has posed already come with λ's start, and leave in working units.
    Scalars first_noise, y_scale, x_scale, spare_energy;
    Index spare_rows;

    Index max_iter;
    double tol;
    const void* settings;  // the method's own structure
    Matrices options;      // a row for each task

    // Contiguous. With `score`, each task gives that number and nothing else.
    void *x, *x_var, *gamma, *noise_out;
    bool* support;
    Index* n_iter;
    bool* converged;
    Status* status;
    void* score;
    void* details[8];  // what only this method finds

    template <class T>
    T option(Index task, Index which) const {
        return options.of<T>(0).re(task, which);
    }

    Index tasks() const { return problems * copies; }
    Index sensors() const { return M + spare_rows; }
    bool posed() const { return first_noise.given(); }
};

}  // namespace dolsbl
