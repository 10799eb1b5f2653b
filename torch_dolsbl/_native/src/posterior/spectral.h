// H = A ⊗ B in the eigenvectors of HHᴴ. It follows `_posterior/spectral.py`, which prepares it.
//
// Vectors are conjugated rows. One in the eigenvectors is `turned`: a padded run for each row of A.
#pragma once

#include "linalg/dictionary.h"

namespace dolsbl {

// What Python hands over. `abi.py` mirrors these three.
struct GivenFactor {
    Index M, N, tight;
    const void *planes, *overlaps;  // the second is null unless H is uneven
    Index stride, overlaps_stride;
};

struct GivenSelection {
    const Index* index;  // null if all sensors are measured
    const void* planes;
    Index covariates, stride;
};

struct GivenSpectral {
    GivenFactor A, B;
    GivenSelection selection;
    const void *values, *scale, *seen, *peaks;
    double mean_share;
    Index room;
};

// The columns of H or those of I.
enum class Part { rows, sensors };

template <class T, bool C>
struct Factor {
    Index M, N;
    Matrix<T, C> columns;
    Matrix<T, false> table;  // of |hₙᴴhₘ|²

    explicit Factor(const GivenFactor& given) : M(given.M), N(given.N) {
        T* first = const_cast<T*>(static_cast<const T*>(given.planes));
        columns = {first, C ? first + (N + M) * given.stride : nullptr, given.stride};
        table = {const_cast<T*>(static_cast<const T*>(given.overlaps)), nullptr,
                 given.overlaps_stride};
    }

    Index count(Part part) const { return part == Part::rows ? N : M; }
    Matrix<T, C> of(Part part) const { return columns.from(part == Part::rows ? 0 : N); }

    // The sum of |hₙᴴhₘ|² over the columns that are `lag` apart.
    T overlaps(Index lag) const {
        T total = 0;
        for (Index n = lag; n < N; ++n) total += abs2(dot(columns, n, n - lag, M));
        return total;
    }
};

// With a thread's scratch.
template <class T, bool C>
class SpectralDictionary : public DictionaryBase<T> {
public:
    const Factor<T, C> A, B;
    const Index M, N, run, turned;
    const bool plain, tight, separable;  // A is [[1]]; all eigenvalues are equal; weights factor
    const bool uneven;
    T* values;       // turned
    Index seen = 0;  // columns that are not zero

    SpectralDictionary(Arena& arena, const GivenSpectral& given)
        : DictionaryBase<T>(arena, round_up(given.A.N * given.B.N, lanes<T>) + 2 * lanes<T>),
          A(given.A),
          B(given.B),
          M(A.M * B.M),
          N(A.N * B.N),
          run(round_up(B.M, lanes<T>)),
          turned(A.M * run),
          plain(A.M * A.N == 1),
          tight(given.A.tight && given.B.tight),
          separable(!plain && (given.A.tight || given.B.tight)),
          uneven(given.B.overlaps),
          values(arena.array<T>(turned)),
          given_(given),
          half_(arena, std::max(A.M, A.N), run),
          along_(arena, uneven ? A.N : 0, round_up(B.N, lanes<T>)),
          both_(arena, uneven ? A.N : 0, along_.stride) {
        this->most_own = given.room, this->ranks = arena.array<T>(round_up(N, lanes<T>));
    }

    void prepare() {
        const auto array = [](const void* p) { return static_cast<const T*>(p); };
        std::copy_n(array(given_.scale), N, this->scale);
        std::copy_n(array(given_.seen), N, this->energy);
        for (Index i = 0; i < A.M; ++i) {
            std::copy_n(array(given_.values) + i * B.M, B.M, values + i * run);
        }
        seen = N - std::count(this->energy, this->energy + N, T(0));
        this->mean_share = T(given_.mean_share), this->pooled = true, this->product = !plain;
    }

    // Calls f(place, entries from there to the end of the run) along a turned row.
    template <class F>
    void each_vector(F f) const {
        for (Index at = 0; at < turned; at += run) {
            for (Index j = 0; j < run; j += lanes<T>) f(at + j, B.M - j);
        }
    }

    T peak(Index m) const { return static_cast<const T*>(given_.peaks)[m]; }

    T overlap(Index lag) const {
        const Index steps = lag / B.N, rest = lag % B.N;
        const T within = A.overlaps(steps) * B.overlaps(rest);
        return (within + A.overlaps(steps + 1) * B.overlaps(B.N - rest)) /
               T(std::max<Index>(1, N - lag));
    }

    // Σ share |hₙᴴhₘ|² over some columns m, for each column n.
    void leverage(T* out, const Index* index, const T* share, Index count) const {
        clear(along_, A.N);
        for (Index k = 0; k < count; ++k) {
            const Index i = index[k] / B.N, m = index[k] % B.N;
            for (Index j = 0; j < B.N; j += lanes<T>) {
                along_.put(i, j, along_.get(i, j) + B.table.get(m, j) * share[k]);
            }
        }
        multiply(both_, View<T, false>::of(A.table), along_, A.N, B.N, A.N);
        for (Index i = 0; i < A.N; ++i) std::copy_n(both_.from(i).re, B.N, out + i * B.N);
    }

    // The sums of a part's columns, with the weights in each of `count` rows.
    void forward(Part part, Matrix<T, C> out, View<T, C> x, Index count, Into how) const {
        const Index rows = A.count(part), cols = B.count(part);
        if (plain) return multiply(out, x, B.of(part), count, B.M, cols, how);
        for (Index l = 0; l < count; ++l) {
            View<T, C> one = x.from(l);
            one.row = cols * one.col;
            multiply(half_, one, B.of(part), rows, B.M, cols);
            multiply(out.from(l).in_rows_of(run), View<T, C>::of(A.of(part)).transposed(), half_,
                     A.M, B.M, rows, how);
        }
    }

    // The inner products of `count` turned rows with a part's columns.
    void adjoint(Part part, Matrix<T, C> out, Matrix<T, C> v, Index count) const {
        const Index rows = A.count(part), cols = B.count(part);
        if (plain) return correlate(out, v, B.of(part), count, cols, B.M);
        for (Index l = 0; l < count; ++l) {
            multiply(half_, View<T, C>::of(A.of(part)).conjugated(), v.from(l).in_rows_of(run),
                     rows, B.M, A.M);
            correlate(out.from(l).in_rows_of(cols), half_, B.of(part), rows, cols, B.M);
        }
    }

private:
    const GivenSpectral& given_;
    Matrix<T, C> half_;  // a vector to which one factor has been applied
    Matrix<T, false> along_, both_;
};

}  // namespace dolsbl
